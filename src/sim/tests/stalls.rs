//! What needs threads or the clock: slow and hung disks, rate limits, and concurrent writers.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::seeded;
use crate::fs::{Ino, ROOT};
use crate::maintain::{Task, duty};
use crate::sim::machine::{Ailment, Machine};
use crate::sim::rig::{DISK_SIZE, KIB, Rig, disk, open};
use crate::sim::{audit, model::Model, pick_some};
use crate::status::{ActivityKind, DiskState, Health};

const HOUR: Duration = Duration::from_secs(3600);

fn with_threads(rig: Rig, deadline: Duration) -> Rig {
    let (machine, mut options) = (Machine::boot(rig.machine.now().world).with_threads(), rig.options.clone());
    options.deadline = deadline;
    Rig::mount(machine, options, vec![rig.model.named()])
}

fn eventually(mut done: impl FnMut() -> bool) {
    let began = Instant::now();
    while !done() {
        assert!(began.elapsed() < Duration::from_secs(120), "it did not happen");
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[test]
fn reads_go_round_slow_disks() {
    seeded(|| {
        let rig = with_threads(Rig::filled(4, 2, 6), HOUR);
        let slow = [rig.mirrors(true).remove(0), rig.mirrors(false).remove(0)];
        slow.iter().for_each(|path| rig.machine.world()[path].ailment = Some(Ailment::Slow(HOUR)));
        rig.take_total();
        rig.verify();
        for path in &slow {
            assert_eq!(
                (rig.disk_status(path).state, rig.machine.world()[path].counts.bytes_read),
                (DiskState::Slow, 0)
            );
        }
    });
}

#[test]
fn a_hung_disk_is_failed_after_the_deadline_and_its_late_writes_are_harmless() {
    seeded(|| {
        let mut rig = with_threads(Rig::filled(4, 2, 6), Duration::from_secs(2));
        let hung = [rig.mirrors(true).remove(0), rig.mirrors(false).remove(0)];
        let victims = hung.clone();
        rig.machine.after(3, move |world| victims.iter().for_each(|path| world[path].ailment = Some(Ailment::Hung)));
        rig.add_file("new", 2 * rig.segment_size());
        assert_eq!(hung.each_ref().map(|path| rig.disk_status(path).state), [DiskState::Hung; 2]);
        rig.work(20);
        hung.iter().for_each(|path| rig.machine.world()[path].ailment = None);
        eventually(|| rig.volume.step() == Ok(false) && rig.volume.status().health == Health::Healthy);
        rig.assert_sound();
    });
}

#[test]
fn status_and_unmounting_do_not_wait_for_a_hung_disk() {
    seeded(|| {
        let mut rig = with_threads(Rig::filled(4, 2, 6), HOUR);
        let (hung, volume) = (rig.mirrors(true).remove(0), rig.volume.clone());
        duty::start_threads(&volume).unwrap();
        eventually(|| volume.step() == Ok(false));
        rig.machine.world()[&hung].ailment = Some(Ailment::Hung);
        rig.apply(crate::sim::ops::Op::Write(rig.ino("big"), 0..100, 1));
        std::thread::scope(|scope| {
            let fsync = scope.spawn(|| volume.fs().sync());
            std::thread::sleep(Duration::from_millis(100));
            assert_eq!((volume.status().disks.len(), fsync.is_finished()), (6, false));
            volume.close().unwrap();
            fsync.join().unwrap().unwrap();
        });
        rig.sync().unwrap();
        rig.machine.world()[&hung].ailment = None;
        rig.fork(|world| world.cut_power()).assert_sound();
    });
}

#[test]
fn a_scrub_keeps_to_its_rate_shows_progress_and_resumes_after_a_restart() {
    seeded(|| {
        let mut rig = Rig::filled(4, 2, 6);
        let (volume, total): (_, u64) = (rig.volume.clone(), rig.members().iter().map(|disk| rig.stored(disk)).sum());
        volume.limit_rates(None, Some(1));
        let checked = std::thread::scope(|scope| {
            let scrub = scope.spawn(|| volume.run(Task::Scrub));
            eventually(|| volume.status().activity.is_some_and(|activity| activity.bytes_done > 0));
            std::thread::sleep(Duration::from_millis(300));
            let activity = volume.status().activity.unwrap();
            assert_eq!((activity.kind, activity.bytes_total), (ActivityKind::Scrub, total));
            assert_eq!(activity.bytes_done, 6 * rig.segments()[0].geometry.file_len());
            volume.close().unwrap();
            assert_eq!(scrub.join().unwrap().map_err(|error| error.errno()), Err(libc::ECANCELED));
            activity.bytes_done
        });
        rig = rig.fork(|_| {});
        assert_eq!(
            rig.volume.status().scrub.map(|scrub| (scrub.bytes_checked, scrub.finished_at)),
            Some((checked, None))
        );
        rig.settle();
        let scrub = rig.volume.status().scrub.unwrap();
        assert_eq!((scrub.bytes_checked, scrub.finished_at.is_some()), (total, true));
    });
}

#[test]
fn a_repair_keeps_to_its_rate() {
    seeded(|| {
        let mut rig = Rig::new(4, 2, 6);
        rig.add_file("file", 8 * rig.segment_size());
        rig.assert_sound();
        rig.volume.limit_rates(Some(1), None);
        rig.machine.world().empty(&disk(0));
        (0..6).for_each(|_| assert_eq!(rig.volume.step(), Ok(true)));
        assert_eq!(rig.volume.status().repair.bytes_rebuilt, 16 * KIB as u64);
        rig.volume.limit_rates(Some(0), None);
        rig.assert_sound();
    });
}

#[test]
fn draining_a_disk_yields_to_programs_and_a_repair_does_not() {
    let first_step = |contended: bool, is_lost: bool| {
        let mut rig = Rig::new(4, 2, 6);
        rig.add_file("file", 8 * rig.segment_size());
        let rig = with_threads(rig, HOUR);
        let slow = Some(Ailment::Slow(Duration::from_millis(40)));
        rig.members().iter().for_each(|path| rig.machine.world()[path].ailment = slow);
        let (done, new) = (AtomicBool::new(!contended), disk(if is_lost { 0 } else { 6 }));
        std::thread::scope(|scope| {
            scope.spawn(|| eventually(|| done.load(Relaxed) || rig.fs().rmdir(ROOT, b"absent").is_ok()));
            // The daemon's thread looks for work all the time, which is how it knows what programs do.
            rig.settle();
            rig.machine.world().mount_new(&new, DISK_SIZE);
            if !is_lost {
                let membership = &rig.volume.pool().membership;
                membership.replace(membership.find(&disk(0)).unwrap(), &new).unwrap();
            }
            eventually(|| rig.volume.step().is_ok() && rig.stored(&new) > 0);
            done.store(true, Relaxed);
        });
        rig.stored(&new) / rig.segments()[0].geometry.file_len()
    };
    seeded(|| {
        assert_eq!(first_step(true, false), 1);
        assert!(first_step(false, false) > 1);
        assert!(first_step(true, true) > 1);
    });
}

/// Each writer overwrites its file with rising bytes, so a file says which write it holds.
#[test]
fn concurrent_fsyncs_hold_through_a_crash_while_all_background_threads_run() {
    seeded(|| {
        let mut rig = Rig::new(4, 2, 6);
        let files = [1, 5_000, 40_000, 100_000].map(|len| (rig.add_file(&len.to_string(), 0), len));
        let rig = with_threads(rig, HOUR);
        duty::start_threads(&rig.volume).unwrap();
        let write = |(ino, len): (Ino, usize)| -> Vec<u64> {
            let round = |round| {
                rig.fs().write(ino, 0, &vec![round; len]).unwrap();
                assert!(rig.fs().read(ino, 0, len).unwrap() == vec![round; len]);
                rig.fs().sync().unwrap();
                rig.machine.time()
            };
            (1..=150).map(round).collect()
        };
        let mut acknowledged = Vec::new();
        let moments = rig.machine.moments_in(100, || {
            rig.machine.after(2_000, |world| world.empty(&disk(0)));
            let write = &write;
            acknowledged = std::thread::scope(|scope| {
                files.map(|file| scope.spawn(move || write(file))).map(|writer| writer.join().unwrap()).into()
            });
        });
        rig.volume.close().unwrap();
        for mut moment in moments {
            moment.world.cut_power();
            pick_some(rig.members(), 1).iter().for_each(|path| _ = moment.world.pull(path));
            let volume = open(&Machine::boot(moment.world), &rig.options).unwrap();
            let model = Model::read(volume.fs()).unwrap();
            audit::check_records(volume.fs(), &model);
            for ((ino, len), times) in files.iter().zip(&acknowledged) {
                let (data, synced) = (&model.nodes[ino].data, times.partition_point(|&time| time <= moment.time));
                let round = data.first().copied().unwrap_or(0);
                assert!(
                    usize::from(round) >= synced && (round == 0 || *data == vec![round; *len]),
                    "{round} of {synced}"
                );
            }
        }
    });
}
