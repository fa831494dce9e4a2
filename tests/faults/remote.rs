//! Disks on other machines: SSHFS mounts, each served over its own connection on loopback.

use std::fs;
use std::net::{Ipv4Addr, TcpListener};
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::common::{MIB, Pool, wait_until};
use crate::device::attempt;
use crate::load::Load;
use crate::rig::{Rig, count};

const SFTP_SERVER: &str = "/usr/lib/openssh/sftp-server";

struct Remote {
    mount_point: PathBuf,
    client: Child,
    server: Child,
}

impl Remote {
    /// With the options that docs/operations.md gives, less those of ssh itself.
    fn connect(mount_point: PathBuf) -> Self {
        let exported = mount_point.with_extension("exported");
        [&exported, &mount_point].into_iter().for_each(|dir| fs::create_dir_all(dir).unwrap());
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let options = format!("directport={},dir_cache=no", listener.local_addr().unwrap().port());
        let mut client = Command::new("sshfs");
        client.args(["-f", "-o", &options, &format!("127.0.0.1:{}", exported.display())]).arg(&mount_point);
        let client = client.stderr(Stdio::null()).spawn().expect("sshfs is installed");
        listener.set_nonblocking(true).unwrap();
        let mut accepted = None;
        wait_until("sshfs connects", || {
            accepted = listener.accept().ok();
            accepted.is_some()
        });
        let socket = accepted.unwrap().0;
        socket.set_nodelay(true).unwrap();
        let socket = OwnedFd::from(socket);
        let server = Command::new(SFTP_SERVER).stdin(socket.try_clone().unwrap()).stdout(socket).spawn();
        let remote = Self { mount_point, client, server: server.expect("sftp-server is installed") };
        let listed = format!(" {} ", remote.mount_point.display());
        wait_until("sshfs has mounted", || fs::read_to_string("/proc/self/mounts").unwrap().contains(&listed));
        remote
    }

    /// The other end closes the connection.
    fn cut(&mut self) {
        self.server.kill().unwrap();
    }

    /// The network goes silent.
    fn stall(&self) {
        kill_process(Pid::from_child(&self.server), Signal::STOP).unwrap();
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        for child in [&mut self.server, &mut self.client] {
            let _ = child.kill().and_then(|()| child.wait());
        }
        attempt(Command::new("fusermount3").arg("-uz").arg(&self.mount_point));
    }
}

#[test]
fn connections_are_cut_and_come_back() {
    let top = Rig::new(Pool::new(6));
    let mut remotes: Vec<_> = top.disks[..3].iter().cloned().map(Remote::connect).collect();
    let mut rig = Rig::new(Pool::on(top.disks.clone()));
    rig.mount(&["--shard-size", "128K", "--deadline", "3s"]);
    rig.store("before", 6);

    let mut running = Load::new(&rig.mnt, 7).start();
    running.advance(10);
    remotes[0].cut();
    remotes[1].stall();
    rig.wait_for_disk(2, "hung");
    rig.wait_for("both are out", |status| status["can_lose"] == 0 && status["health"] == "degraded");
    running.advance(10);
    let mut load = running.finish();
    rig.store("degraded", 2);
    // The daemon's process cannot end while a request of it is stuck.
    remotes[1].cut();
    rig.remount(&["--deadline", "3s"]);
    rig.verify();

    // One machine comes back as it was, the other with a new disk.
    remotes.drain(..2);
    fs::remove_dir_all(rig.disk(2).with_extension("exported")).unwrap();
    remotes.extend(top.disks[..2].iter().cloned().map(Remote::connect));
    assert!(count(&rig.await_whole()["repair"]["bytes_rebuilt"]) > 2 * MIB);
    rig.assert_scrubs_clean();
    load.verify();
    rig.verify_without(&[4, 5]);
}
