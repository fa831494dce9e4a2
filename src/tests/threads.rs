//! The background threads on real directories; the simulator covers the steps themselves.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::code::Params;
use crate::disk::{Host, LocalHost};
use crate::fs::{Kind, NewNode, ROOT};
use crate::maintain::{Task, Volume, duty};
use crate::pool::{self, Options, Pool};
use crate::status::{Health, Status};

struct Running(Arc<Volume>);

impl Running {
    fn open(options: &Options) -> Self {
        let host: Arc<dyn Host> = Arc::new(LocalHost::default());
        if pool::is_blank(&host, options).unwrap() {
            pool::create(&host, options, Params::choose(8, 4, None, None, None).unwrap(), Some(1 << 20)).unwrap();
        }
        let volume = Volume::open(Pool::open(&host, options).unwrap()).unwrap();
        duty::start_threads(&volume).unwrap();
        Self(volume)
    }

    fn write(&self, name: &str, data: &[u8]) {
        let ino = self.0.fs().create(ROOT, name.as_bytes(), &NewNode::new(Kind::File, 0o644)).unwrap().ino;
        for (offset, part) in (0..).step_by(1 << 20).zip(data.chunks(1 << 20)) {
            self.0.fs().write(ino, offset, part).unwrap();
        }
        self.0.fs().sync().unwrap();
    }

    fn verify(&self, name: &str, data: &[u8]) {
        self.0.fs().store().segments().reader.release_memory();
        let ino = self.0.fs().lookup(ROOT, name.as_bytes()).unwrap().ino;
        for (offset, part) in (0..).step_by(100_000).zip(data.chunks(100_000)) {
            assert!(self.0.fs().read(ino, offset, part.len()).unwrap() == part, "{name} differs at {offset}");
        }
    }

    fn reach(&self, health: Health, can_lose: usize) -> Status {
        let began = Instant::now();
        loop {
            let status = self.0.status();
            if (status.health, status.can_lose) == (health, can_lose) {
                return status;
            }
            assert!(began.elapsed() < Duration::from_secs(60), "{status:#?}");
            std::thread::sleep(Duration::from_millis(20));
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let closed = self.0.close();
        assert!(std::thread::panicking() || closed.is_ok(), "{closed:?}");
    }
}

#[test]
fn the_threads_notice_lost_disks_and_rebuild_them() {
    let dir = tempfile::tempdir().unwrap();
    let disks: Vec<PathBuf> = (1..=12).map(|number| dir.path().join(format!("d{number}"))).collect();
    let (options, mut rng) = (Options::new(disks.clone()), fastrand::Rng::with_seed(1));
    let [big, small] = [30 << 20, 5000].map(|len| {
        let mut data = vec![0; len];
        rng.fill(&mut data);
        data
    });

    let pool = Running::open(&options);
    pool.write("big", &big);
    disks[..4].iter().for_each(|disk| std::fs::remove_dir_all(disk).unwrap());
    pool.reach(Health::Degraded, 0);
    pool.verify("big", &big);
    pool.write("small", &small);
    drop(pool);

    let pool = Running::open(&options);
    disks[..4].iter().for_each(|disk| std::fs::create_dir(disk).unwrap());
    assert!(pool.reach(Health::Healthy, 4).repair.bytes_rebuilt > 15 << 20);
    pool.0.run(Task::Scrub).unwrap();
    assert_eq!(pool.0.status().scrub.map(|scrub| scrub.damaged), Some(0));
    disks[4..8].iter().for_each(|disk| std::fs::remove_dir_all(disk).unwrap());
    pool.verify("big", &big);
    pool.verify("small", &small);
}
