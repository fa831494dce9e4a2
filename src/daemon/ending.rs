//! How the service of a mount ends: by an unmount or on a signal, and what is left out of the last commit.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver, Sender};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::error::{Error, Result};
use crate::fuse::{CachedWrites, Disconnect, Session};
use crate::maintain::Volume;
use crate::mount::{Address, MountTable, Mounted};
use crate::text::show;

/// How long programs get to close their files once a signal has detached the mount.
const LINGER: Duration = Duration::from_secs(2);
/// How late the news that the last file was closed can be.
const MOMENT: Duration = Duration::from_millis(500);
/// The kernel ends the connection as soon as an unmount has its answer.
const DISCONNECT: Duration = Duration::from_secs(5);

enum Event {
    Signal(i32),
    /// The daemon's own attempt to unmount has returned.
    Detached,
    /// The kernel has no more writes, and keeps whoever unmounts waiting.
    UnmountHeld,
    /// The kernel has let go of the daemon.
    Disconnected(Result<Disconnect>),
}

pub struct Ending {
    sender: Sender<Event>,
    events: Receiver<Event>,
    /// Dropping it lets an unmount that is held go on.
    hold: Option<Sender<()>>,
    holds_unmount: bool,
    /// How many cached writes had been lost when the first signal came.
    lost_at_signal: Option<u64>,
}

/// What the last commit covers.
pub enum End {
    Unmounted {
        lost_writes: u64,
    },
    /// Programs still had files open. All that they had written was taken over.
    Drained {
        lost_writes: u64,
    },
    /// The connection was cut, as `umount -f` does, and the kernel dropped its cache.
    Aborted,
}

fn unsaved(error: Error) -> Error {
    error.context("files that were still open may lack data, so check them after mounting again")
}

impl Ending {
    pub fn on_signals() -> Result<Self> {
        let (sender, events) = channel::unbounded();
        let (mut signals, forwarder) = (Signals::new([SIGTERM, SIGINT, SIGHUP])?, sender.clone());
        // Neither a closed terminal nor a log rotation is a reason to take a filesystem away.
        let forward = move || {
            let mut stops = signals.forever().filter(|&signal| signal != SIGHUP);
            stops.try_for_each(|signal| forwarder.send(Event::Signal(signal)))
        };
        thread::Builder::new().name("signals".into()).spawn(forward)?;
        Ok(Self { sender, events, hold: None, holds_unmount: false, lost_at_signal: None })
    }

    /// Gives a function that reports an unmount, and returns at [`release_unmount`](Self::release_unmount).
    pub fn hold_unmount(&mut self) -> impl FnOnce() + Send + use<> {
        let (sender, (hold, released)) = (self.sender.clone(), channel::bounded(0));
        self.hold = Some(hold);
        move || {
            let _ = sender.send(Event::UnmountHeld);
            let _ = released.recv();
        }
    }

    /// Waits, on a thread of its own, for the kernel to let go. The mount is guarded until then.
    pub fn follow(&self, session: Session, mounted: &Mounted) -> Result<()> {
        let (sender, guard, at) = (self.sender.clone(), mounted.start_guard(), show(mounted.path()));
        let follow = move || {
            let served = session.join().map_err(|error| error.context(format!("serving {at} failed")));
            drop(guard);
            sender.send(Event::Disconnected(served))
        };
        thread::Builder::new().name("session".into()).spawn(follow)?;
        Ok(())
    }

    /// Returns when it is time for the last commit. An error says what that will lack.
    pub fn wait(
        &mut self,
        volume: &Volume,
        mounted: &Mounted,
        writes: &CachedWrites,
        address: &Address,
    ) -> Result<End> {
        let disconnect = match self.await_disconnect(None, volume, mounted, writes)? {
            Some(disconnect) => disconnect,
            None => {
                log::warn!("the pool is still in use; its programs get errors from now on");
                let error = match writes.drain() {
                    Ok(lost_writes) if Some(lost_writes) == self.lost_at_signal => {
                        return writes.check_losses(true).map(|()| End::Drained { lost_writes });
                    }
                    Ok(_) => return Err(unsaved(Error::io("some of their writes failed, as the log shows"))),
                    Err(error) => error,
                };
                // Draining also fails if the programs have closed their files meanwhile, and so ended the mount.
                let late = self.await_disconnect(Some(Instant::now() + MOMENT), volume, mounted, writes)?;
                late.ok_or_else(|| unsaved(error))?
            }
        };
        writes.check_losses(false)?;
        // `umount -f` of a mount that is in use cuts the connection and leaves the mount in place.
        let in_place = MountTable::read()?.pools().any(|(_, other)| other == address);
        if disconnect == Disconnect::Aborted || in_place {
            return Ok(End::Aborted);
        }
        Ok(End::Unmounted { lost_writes: writes.lost_writes() })
    }

    /// Unmounts on a signal, and then sets itself a deadline. `None` if the mount is still in use at the deadline.
    fn await_disconnect(
        &mut self,
        mut deadline: Option<Instant>,
        volume: &Volume,
        mounted: &Mounted,
        writes: &CachedWrites,
    ) -> Result<Option<Disconnect>> {
        while let Some(event) = self.next_event(deadline) {
            match event {
                Event::Signal(_) if self.lost_at_signal.is_some() => {}
                Event::Signal(signal) => {
                    log::info!("unmounting on signal {signal}");
                    self.lost_at_signal = Some(writes.lost_writes());
                    volume.hurry();
                    self.start_unmounting(mounted.clone());
                }
                Event::Detached => deadline = Some(Instant::now() + LINGER),
                Event::UnmountHeld => {
                    self.holds_unmount = true;
                    return Ok(Some(Disconnect::Orderly));
                }
                Event::Disconnected(served) => return served.map(Some),
            }
        }
        Ok(None)
    }

    /// `None` once the deadline has passed.
    fn next_event(&self, deadline: Option<Instant>) -> Option<Event> {
        match deadline {
            Some(deadline) => self.events.recv_deadline(deadline).ok(),
            None => self.events.recv().ok(),
        }
    }

    /// On a thread of its own, since with `blkdev` it waits for the last commit like any other unmount.
    fn start_unmounting(&self, mounted: Mounted) {
        let sender = self.sender.clone();
        let unmount = move || {
            mounted.unmount(true).unwrap_or_else(|error| log::error!("{error}"));
            sender.send(Event::Detached)
        };
        if let Err(error) = thread::Builder::new().name("unmount".into()).spawn(unmount) {
            log::error!("cannot start a thread to unmount: {error}; clear the mount with `pbfs unmount`");
            let _ = self.sender.send(Event::Detached);
        }
    }

    /// Call it after the last commit. It sees the unmount through, since a daemon whose own thread
    /// still waits for the answer could not exit.
    pub fn release_unmount(mut self) {
        self.hold = None;
        if self.holds_unmount {
            let deadline = Some(Instant::now() + DISCONNECT);
            while self.next_event(deadline).is_some_and(|event| !matches!(event, Event::Disconnected(_))) {}
        }
    }
}

impl End {
    /// The daemon's last line, after a commit that succeeded.
    pub fn log(&self, mount_point: &Path) {
        let at = show(mount_point);
        match self {
            Self::Unmounted { lost_writes: 0 } => log::info!("unmounted {at}; everything is committed"),
            Self::Drained { lost_writes: 0 } => {
                log::warn!("stopped serving {at} while it was in use; what its programs wrote until then is committed");
            }
            Self::Unmounted { lost_writes } | Self::Drained { lost_writes } => log::warn!(
                "stopped serving {at} and committed, except for {lost_writes} cached writes that had failed; \
                 check the files that the errors above name"
            ),
            Self::Aborted => log::warn!(
                "the connection to {at} was cut; closed files are committed, but files that were open may lack data; \
                 check them after mounting again"
            ),
        }
    }
}
