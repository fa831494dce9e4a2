//! The few rules that depend on who is asking and that the kernel leaves to the daemon.

use fuser::Request;

use crate::fs::{Changes, Inode};

#[derive(Clone, Copy)]
pub struct Caller {
    uid: Option<u32>,
    gid: Option<u32>,
    pid: u32,
}

impl Caller {
    pub fn of(request: &Request) -> Self {
        Self { uid: request.uid(), gid: request.gid(), pid: request.pid() }
    }

    pub fn is_root(self) -> bool {
        self.uid == Some(0)
    }

    /// A request names one group only; the caller, who is waiting for the reply, has the rest.
    fn is_in_group(self, gid: u32) -> bool {
        let listed = || {
            let status = std::fs::read(format!("/proc/{}/status", self.pid)).ok()?;
            let groups = status.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(b"Groups:"))?;
            Some(str::from_utf8(groups).ok()?.split_whitespace().any(|group| group.parse() == Ok(gid)))
        };
        self.gid == Some(gid) || listed() == Some(true)
    }

    /// The setgid bit, if the inode has it and the caller could not have set it.
    pub fn foreign_setgid(self, inode: &Inode) -> u16 {
        let bit = inode.perm & libc::S_ISGID as u16;
        if bit == 0 || self.is_root() || self.is_in_group(inode.gid) { 0 } else { bit }
    }

    /// The bits that a file loses when this caller writes to it or changes its owner.
    pub fn lost_privileges(self, inode: &Inode) -> u16 {
        let executable = u32::from(inode.perm) & libc::S_IXGRP != 0;
        let setgid = if executable { libc::S_ISGID as u16 } else { self.foreign_setgid(inode) };
        if inode.is_dir() { 0 } else { inode.perm & (libc::S_ISUID as u16 | setgid) }
    }

    /// Whether a change that sets nothing is meant to drop privileges. Without a change time, it is
    /// how the kernel asks for that before a write, fallocate or copy. With one, it is a
    /// `chown(-1, -1)`, which the kernel lets anybody make.
    pub fn implies_dropping(self, inode: &Inode, changes: &Changes) -> bool {
        let before_write = changes.ctime.is_none() && inode.kind == crate::fs::Kind::File;
        before_write || self.is_root() || self.uid == Some(inode.uid)
    }
}
