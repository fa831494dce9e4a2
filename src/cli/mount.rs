//! `pbfs mount`, up to the point where the pool is open: everything that can be refused.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::args::{Layout, MountArgs};
use super::background::{self, Starter};
use super::options::Listed;
use super::output::note;
use super::{Exit, Failure, Result, create, daemon, disks, host, io_flusher, logging, mount_point};
use crate::control::{Daemon, Rates, overlap};
use crate::disk::Host;
use crate::error::Error;
use crate::fuse::{self, MountOptions};
use crate::pool::{self, Mode, Options, Pool};
use crate::text::show;

/// A daemon that is closing may have to wait out the deadline of a disk, and then commit.
const LAST_COMMIT: Duration = Duration::from_secs(30);

/// A mount, with every path absolute and every default filled in.
pub struct Request {
    pub mount_point: PathBuf,
    pub pool: Options,
    pub layout: Layout,
    pub kernel: MountOptions,
    pub rates: Rates,
    pub on_event: Option<OsString>,
    pub log_file: Option<PathBuf>,
    pub foreground: bool,
    pub may_create: bool,
    pub nonempty: bool,
    /// Called by mount(8), where a pool that is in place already or a stray file in the mount point
    /// must not fail the boot.
    pub lenient: bool,
}

impl Request {
    pub fn from_args(args: MountArgs) -> Result<Self> {
        let listed = Listed::parse(&args.options, false)?;
        let listed = Listed { tuning: args.tuning.or(listed.tuning), ..listed };
        let request = Self::new(&args.mountpoint, &args.disks.disks, listed)?;
        let may_create = !args.no_create && !request.kernel.read_only;
        Ok(Self { layout: args.layout, foreground: args.foreground, may_create, ..request })
    }

    /// Of a pool that exists, in the background.
    pub fn new(mount_point: &Path, disks: &[OsString], listed: Listed) -> Result<Self> {
        let Listed { kernel, nonempty, tuning } = listed;
        let mode = match (kernel.read_only, tuning.force) {
            (true, true) => return Err(Failure::Usage("force is for taking writes; give either force or ro".into())),
            (true, false) => Mode::ReadOnly,
            (false, true) => Mode::Force,
            (false, false) => Mode::ReadWrite,
        };
        let defaults = Options::new(disks::expand(disks)?);
        let pool = Options {
            spares: disks::expand(&tuning.spare)?,
            mode,
            deadline: tuning.deadline.unwrap_or(defaults.deadline),
            grace: tuning.grace.unwrap_or(defaults.grace),
            wait_for_disks: tuning.wait.unwrap_or(defaults.wait_for_disks),
            ..defaults
        };
        Ok(Self {
            mount_point: disks::absolute(mount_point)?,
            pool,
            layout: Layout::default(),
            kernel,
            rates: Rates { repair: tuning.repair_rate, scrub: tuning.scrub_rate },
            on_event: tuning.on_event,
            log_file: tuning.log_file.as_deref().map(disks::absolute).transpose()?,
            foreground: false,
            may_create: false,
            nonempty,
            lenient: false,
        })
    }

    fn check_overlap(&self, disks: &[PathBuf]) -> Result<(), Error> {
        let log_file = self.log_file.as_deref().map(|path| ("log file", path));
        overlap::check(&[("mount point", &*self.mount_point)].into_iter().chain(log_file).collect::<Vec<_>>(), disks)
    }
}

pub fn run(mut request: Request) -> Result {
    let starter = if request.foreground { Starter::Foreground } else { background::fork()? };

    daemon::share_heaps();
    let host = host();
    request.mount_point = mount_point::reclaim(&request.mount_point)?;
    request.check_overlap(&[&request.pool.disks[..], &request.pool.spares[..]].concat())?;
    if let Err(busy) = mount_point::check_free(&request.mount_point) {
        let in_place = request.lenient
            && serving(&host, &request.pool)?.is_some_and(|daemon| daemon.mount_point == request.mount_point);
        return if in_place { Ok(Exit::Success) } else { Err(busy.into()) };
    }
    match mount_point::check_empty(&request.mount_point) {
        Err(error) if request.lenient && !request.nonempty => note(format_args!("warning: {error}")),
        Err(error) if !request.nonempty => return Err(error.into()),
        _ => {}
    }
    fuse::check_devices(&request.kernel)?;
    logging::for_daemon(request.log_file.as_deref(), request.foreground)?;
    daemon::abort_on_panic();
    io_flusher::enter();

    if request.may_create && pool::is_blank(&host, &request.pool)? {
        create::label_disks(&host, &request.pool, request.layout)?;
    }
    let pool = open(&host, &request.pool)?;
    request.layout.check(&pool.label())?;
    // Members that were added later need not be on the command line.
    request.check_overlap(&pool.roster().into_iter().map(|member| member.path).collect::<Vec<_>>())?;
    daemon::serve(pool, request, starter)?;
    Ok(Exit::Success)
}

/// The daemon that has the pool on these disks mounted, if it can be seen.
pub fn serving(host: &Arc<dyn Host>, options: &Options) -> Result<Option<Daemon>, Error> {
    pool::identify(host, options)?.map_or(Ok(None), Daemon::of_pool)
}

/// Waits for a daemon that is closing, since `umount` does not, but not for one that is mounted.
pub fn open(host: &Arc<dyn Host>, options: &Options) -> Result<Arc<Pool>, Error> {
    match Pool::open(host, options) {
        Err(error) if error.errno() == libc::EBUSY => {}
        result => return result,
    }
    if let Some(daemon) = serving(host, options)? {
        let at = show(&daemon.mount_point);
        return Err(Error::new(libc::EBUSY, format!("the pool is in use: it is mounted at {at}; unmount it first")));
    }
    note("waiting for another pbfs process to let go of the disks");
    Pool::open(host, &Options { wait_for_lock: options.deadline + LAST_COMMIT, ..options.clone() })
}
