//! Lost disks are noticed and rebuilt, whatever else goes wrong meanwhile.

use std::collections::BTreeSet;
use std::fs::{self, OpenOptions};
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use crate::common::{KIB, MIB, Pool, wait_until};
use crate::device::Device;
use crate::load::Load;
use crate::rig::{Rig, count};

fn rebuilt(rig: &Rig) -> u64 {
    count(&rig.status()["repair"]["bytes_rebuilt"])
}

fn segments(rig: &Rig, number: usize) -> BTreeSet<std::ffi::OsString> {
    rig.shards(number).iter().map(|shard| shard.file_stem().unwrap().to_owned()).collect()
}

#[test]
fn an_idle_pool_notices_each_way_of_losing_a_disk() {
    let mut rig = Rig::on_directories(8, &[]);
    rig.store("data", 1);
    rig.remove(1);
    rig.pull(2);
    rig.empty(3);
    // Not even a request for the status may be needed.
    wait_until("all three are logged", || {
        (1..=3).all(|number| rig.log().contains(&format!("/d{number} is out of service")))
    });
    rig.wait_for("only the emptied one is rebuilt", |status| status["can_lose"] == 1 && status["health"] == "degraded");
    assert!(!rig.disk(1).exists() && !rig.disk(2).exists());
}

#[test]
fn repairs_onto_an_emptied_directory_a_new_one_and_a_spare_while_serving() {
    let mut rig = Rig::on_directories(6, &["--spare", "spare", "--grace", "3s"]);
    rig.store("data", 8);
    let mut running = Load::new(&rig.mnt, 4).start();
    for number in 1..=3 {
        running.advance(10);
        let before = rebuilt(&rig);
        match number {
            1 => rig.remove(1),
            2 => rig.empty(2),
            _ => {
                rig.pull(3);
                rig.insert_empty(3);
            }
        }
        rig.wait_for("the disk is rebuilt", |status| {
            count(&status["repair"]["bytes_rebuilt"]) >= before + 2 * MIB
                && status["health"] == "healthy"
                && status["disks"].as_array().unwrap().iter().all(|row| row["state"] == "online")
        });
        rig.verify();
    }
    let mut load = running.finish();
    rig.disks[0] = rig.root.join("spare");
    rig.verify_without(&[4, 5]);
    rig.mount(&[]);
    load.verify();
}

#[test]
fn the_segments_with_the_least_redundancy_go_first() {
    let mut rig = Rig::on_directories(6, &[]);
    rig.store("older", 8);
    rig.remount(&[]);
    let older = segments(&rig, 1);
    rig.pull(2);
    rig.wait_for_disk(2, "missing");
    rig.store("newer", 2);
    rig.unmount();
    let worst = &segments(&rig, 1) - &older;
    rig.restore(2);
    rig.empty(1);

    rig.mount(&["--repair-rate", "1M"]);
    rig.wait_for("the worst have gained a shard", |status| {
        status["can_lose"] == 1 && count(&status["repair"]["bytes_rebuilt"]) > 0
    });
    let repaired = segments(&rig, 1);
    assert!(worst.is_subset(&(&repaired | &segments(&rig, 2))));
    assert!((&repaired & &older).len() < older.len() / 2, "{repaired:?}");
}

#[test]
fn a_limited_repair_outlives_a_power_cut_and_the_loss_of_its_target() {
    let slowly = ["--repair-rate", "2M"];
    let mut rig = Rig::on_devices(6, &slowly);
    rig.store("data", 24);
    rig.empty(1);
    let began = Instant::now();
    rig.await_progress("repair", MIB);
    assert!(began.elapsed() > Duration::from_secs(1));
    rig.wait_for_disk(1, "rebuilding");
    rig.empty(1);
    rig.store("meanwhile", 1);
    let before = rebuilt(&rig);
    rig.wait_for("it has started afresh", |_| rebuilt(&rig) > before + 3 * MIB / 2 && rig.shards(1).len() > 12);

    let cut_power = |rig: &mut Rig| {
        rig.signal(rustix::process::Signal::STOP);
        rig.devices.iter().for_each(Device::cut_power);
        rig.kill();
        rig.pbfs(&["unmount", "mnt"]).ok();
        rig.devices.iter().for_each(Device::restore_power);
    };
    rig.sync();
    cut_power(&mut rig);
    rig.mount(&[]);
    let status = rig.pbfs(&["repair", "mnt", "--json"]).ok().json();
    assert!((MIB..5 * MIB + 512 * KIB).contains(&count(&status["repair"]["bytes_rebuilt"])), "{status:#}");
    // Success means durable.
    cut_power(&mut rig);
    rig.verify_without(&[2, 3]);
}

#[test]
fn a_bad_helper_costs_a_full_decode_of_just_that_part() {
    let mut rig = Rig::new(Pool::new(12));
    rig.mount(&["--shard-size", "1M"]);
    rig.store("data", 32);
    rig.unmount();
    let original: Vec<_> = rig.shards(1).into_iter().map(|shard| fs::read(shard).unwrap()).collect();
    rig.empty(1);
    for shard in rig.shards(2).iter().filter(|shard| shard.metadata().unwrap().len() > MIB) {
        // Early in every symbol, so that the plan cannot miss it.
        let file = OpenOptions::new().write(true).open(shard).unwrap();
        (0..16).for_each(|symbol| file.write_all_at(b"damage", 5000 + symbol * 64 * KIB).unwrap());
    }
    rig.mount(&[]);
    let totals = &rig.pbfs(&["repair", "mnt", "--json"]).ok().json()["repair"];
    assert!(count(&totals["bytes_read"]) * 100 < count(&totals["rs_bytes"]) * 75, "{totals}");
    let rebuilt: Vec<_> = rig.shards(1).into_iter().map(|shard| fs::read(shard).unwrap()).collect();
    assert!(rebuilt == original);
}

#[test]
fn with_more_disks_than_shards_all_of_them_share_the_repair() {
    let mut rig = Rig::on_devices(8, &["--data", "3", "--parity", "2", "--grace", "1s"]);
    rig.store("data", 32);
    rig.remount(&["--grace", "1s"]);
    rig.await_whole();
    let before: Vec<_> = (2..=8).map(|number| (rig.device(number).traffic(), rig.shards(number).len())).collect();
    rig.device(1).detach();
    rig.wait_for_disk(1, "missing");
    rig.await_whole();
    for (number, (traffic, shards)) in (2..=8).zip(before) {
        assert!(rig.device(number).traffic().read > traffic.read + 512 * KIB, "{number}");
        assert!(rig.shards(number).len() > shards, "{number}");
    }
    rig.verify_without(&[2, 3]);
}
