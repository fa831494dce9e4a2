//! `pbfs unmount`.

use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use crate::cli::args::UnmountArgs;
use crate::cli::disks;
use crate::cli::exit::{Exit, Result};
use crate::control::Daemon;
use crate::error::Error;
use crate::mount::{self, Entry, MountTable, point};
use crate::output::note;
use crate::text::show;

/// The kernel lets go of the daemon as the last mount goes, so if it takes longer there is another.
const RELEASE: Duration = Duration::from_secs(5);
const MOMENT: Duration = Duration::from_millis(200);
/// How long `--force` waits for the daemon to answer at all, and then for its last commit.
const FORCED_ANSWER: Duration = Duration::from_secs(2);
const FORCED_COMMIT: Duration = Duration::from_secs(10);

pub fn run(args: &UnmountArgs) -> Result {
    let (table, lazy) = (MountTable::read()?, args.lazy);
    let path = table.resolve(&disks::absolute(&args.mountpoint)?);
    let daemon = Daemon::find(&path)?;
    let at = show(&daemon.mount_point);
    if daemon.mount_point != path {
        return Err(Error::refused(format!("{} is not a mount point; the pool is mounted at {at}", show(&path))).into());
    }
    if let Some(entry) = table.at(&path).filter(|_| args.force) {
        return force(daemon, entry);
    }
    let mut exit = match daemon.await_exit() {
        Err(error) if error.errno() == libc::ENOTCONN && !daemon.is_alive() && point::is_disconnected(&path) => {
            mount::unmount(&path, true)?;
            note(format_args!("the daemon of {at} had died; what it had not committed is lost"));
            return Ok(Exit::Success);
        }
        Err(error) if error.errno() == libc::EACCES => return Err(error.into()),
        Err(error) if error.errno() == libc::ETIMEDOUT && table.at(&path).is_some_and(Entry::is_blkdev) => {
            let why = format!(
                "{at} stays mounted, since with blkdev unmounting waits until the daemon goes on or is killed \
                 (`pbfs unmount --force` does not wait)"
            );
            return Err(error.context(why).into());
        }
        // A daemon that cannot be talked to must not make its mount impossible to get rid of.
        Err(error) => {
            mount::unmount(&path, lazy)?;
            return Err(error.context(format!("{at} is unmounted, but its last commit cannot be waited for")).into());
        }
        Ok(exit) => exit,
    };
    // A daemon that has had a signal unmounts by itself.
    if let Err(error) = mount::unmount(&path, lazy)
        && (error.errno() == libc::EBUSY || !exit.starts_closing_within(RELEASE)?)
    {
        return Err(error.into());
    }

    let bound_elsewhere = table.pools().filter(|(_, address)| **address == daemon.address).count() > 1;
    if !exit.starts_closing_within(if lazy || bound_elsewhere { MOMENT } else { RELEASE })? {
        let committed = daemon.commit();
        if !exit.starts_closing_within(MOMENT)? {
            committed.map_err(|error| error.context(format!("{at} is detached, but some changes were not saved")))?;
            note(format_args!(
                "{at} is detached and its closed files are committed, but open files or another mount \
                 still use the pool; the daemon ends with the last of them"
            ));
            return Ok(Exit::Success);
        }
    }
    exit.wait().map_err(|error| error.context(format!("{at} is unmounted, but some changes were not saved")))?;
    Ok(Exit::Success)
}

/// Never waits long for the daemon, which is probably what hangs.
fn force(daemon: Daemon, entry: &Entry) -> Result {
    let at = show(&entry.path);
    let reports = follow_exit(daemon)?;
    let answer = reports.recv_timeout(FORCED_ANSWER);
    mount::cut_connection(entry)?;
    let last_commit = matches!(answer, Ok(Ok(()))).then(|| reports.recv_timeout(FORCED_COMMIT).ok()).flatten();
    if MountTable::read()?.at(&entry.path).is_some_and(|now| now.device == entry.device) {
        mount::unmount(&entry.path, true)?;
    }

    let rest = match (answer, last_commit) {
        (_, Some(Ok(()))) => "everything else is committed",
        (_, Some(Err(error))) => {
            return Err(error.context(format!("{at} is unmounted by force, and some changes were not saved")).into());
        }
        (Ok(Err(error)), None) if error.errno() == libc::ENOTCONN => {
            "its daemon has died or is out of reach; if it has died, what it had not committed is lost too"
        }
        _ => {
            "its daemon has not reported its last commit, and keeps the disks until it has made it; if you kill it, \
             what it has not committed is lost too"
        }
    };
    note(format_args!("{at} is unmounted by force, so files that were open or mapped may lack data; {rest}"));
    Ok(Exit::Success)
}

/// Reports first whether the daemon has answered, and then how its last commit went.
fn follow_exit(daemon: Daemon) -> Result<Receiver<Result<(), Error>>> {
    let (sender, reports) = mpsc::channel();
    let follow = move || match daemon.await_exit() {
        Err(error) => sender.send(Err(error)),
        Ok(mut exit) => {
            sender.send(Ok(()))?;
            match exit.starts_closing_within(FORCED_COMMIT) {
                Ok(true) => sender.send(exit.wait()),
                Ok(false) => Ok(()),
                Err(error) => sender.send(Err(error)),
            }
        }
    };
    std::thread::Builder::new().spawn(follow).map_err(Error::from)?;
    Ok(reports)
}
