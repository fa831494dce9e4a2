//! What a pool says about itself, and how that is shown: to people, as JSON and to Prometheus.

pub mod json;
pub mod prometheus;
mod report;
pub mod text;

pub use report::{
    Activity, ActivityKind, CodeStatus, Damage, DefragTotals, DiskState, DiskStatus, Forecast, Health, KeptFiles,
    RepairTotals, ScrubTotals, SpaceStatus, Status,
};
