//! Real faults under the real binary: crashes, power cuts, disks that fail, lie or fill up, and pools
//! that change while mounted. Needs root, for loop devices and cgroups.

#[path = "../common/mod.rs"]
mod common;
mod device;
mod load;
mod medium;
mod rig;

mod appending;
mod bounds;
mod changes;
mod crashes;
mod daily;
mod damage;
mod failures;
mod health;
mod history;
mod kernel;
mod media;
mod membership;
mod mirrors;
mod mounts;
mod pauses;
mod reading;
mod remote;
mod repair;
mod slips;
mod space;
