//! Answers the requests that reach a daemon.

use std::io::{self, BufReader, ErrorKind, Read};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::process::geteuid;

use super::client;
use super::protocol::{Job, Rates, Reply, Request, peer, receive, send};
use crate::error::{Error, Result};
use crate::maintain::{Achieved, Task, Volume};
use crate::mount::overlap;
use crate::status::Forecast;

const MAX_REQUEST: u64 = 16 << 20;
const REQUEST_PATIENCE: Duration = Duration::from_secs(30);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

pub(super) type Action = Box<dyn Fn() -> Result<()> + Send + Sync>;

pub struct Server {
    volume: Arc<Volume>,
    mount_point: PathBuf,
    test_event: Action,
    check_losses: OnceLock<Action>,
    exit: Mutex<ExitWaiters>,
}

#[derive(Default)]
struct ExitWaiters {
    /// What the waiters have been told, for those who come late.
    news: Vec<Reply>,
    waiters: Vec<UnixStream>,
}

impl Server {
    pub(super) fn new(volume: Arc<Volume>, mount_point: PathBuf, test_event: Action) -> Self {
        Self { volume, mount_point, test_event, check_losses: OnceLock::new(), exit: Mutex::default() }
    }

    /// From now on, a commit that a client asks for also fails if `check_losses` does.
    pub fn report_losses(&self, check_losses: Action) {
        let _ = self.check_losses.set(check_losses);
    }

    pub fn announce_closing(&self) {
        self.announce(Reply::Closing);
    }

    pub fn announce_closed(&self, result: Result<()>) {
        self.announce(Reply::done(result));
    }

    fn announce(&self, reply: Reply) {
        let mut exit = self.exit.lock();
        exit.waiters.retain(|waiter| send(waiter, &reply).is_ok());
        exit.news.push(reply);
    }

    pub(super) fn admit(self: &Arc<Self>, stream: UnixStream) -> io::Result<()> {
        let (caller, owner) = (peer(&stream)?.uid, geteuid().as_raw());
        if caller != 0 && caller != owner {
            let _ = send(&stream, &Reply::done(Err(client::not_allowed(&self.mount_point, owner))));
            return Ok(());
        }
        let server = self.clone();
        thread::Builder::new().name("request".into()).spawn(move || {
            if let Err(error) = server.answer(stream) {
                log::debug!("a control client went away: {error}");
            }
        })?;
        Ok(())
    }

    fn answer(self: Arc<Self>, stream: UnixStream) -> io::Result<()> {
        stream.set_read_timeout(Some(REQUEST_PATIENCE))?;
        let result = match receive(&mut BufReader::new((&stream).take(MAX_REQUEST)), &mut Vec::new()) {
            Ok(Request::Status) => return self.send_status(&stream),
            Ok(Request::AwaitExit) => return self.subscribe(stream),
            Ok(Request::Run(job, rates)) => self.run(job, rates, &stream)?,
            Ok(Request::DryRun(job)) => match self.dry_run(job) {
                Ok(forecast) => return send(&stream, &Reply::Forecast(forecast)),
                Err(error) => Err(error),
            },
            Ok(Request::Commit) => self.commit(),
            Ok(Request::TestEvent) => (self.test_event)(),
            Err(error) if error.kind() == ErrorKind::InvalidData => Err(client::mismatch()),
            Err(error) => return Err(error),
        };
        send(&stream, &Reply::done(result))
    }

    fn commit(&self) -> Result<()> {
        self.volume.fs().sync()?;
        self.check_losses.get().map_or(Ok(()), |check| check())
    }

    fn send_status(&self, stream: &UnixStream) -> io::Result<()> {
        send(stream, &Reply::Status(Box::new(self.volume.status())))
    }

    fn subscribe(&self, stream: UnixStream) -> io::Result<()> {
        // The client unmounts next, which waits for the writes that the kernel still holds.
        self.volume.hurry();
        let mut exit = self.exit.lock();
        if exit.news.is_empty() {
            send(&stream, &Reply::Serving)?;
        }
        exit.news.iter().try_for_each(|reply| send(&stream, reply))?;
        // An unmount that was refused leaves its waiter behind; only one that has gone has hung up.
        exit.waiters
            .retain(|mut waiter| waiter.read(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock));
        stream.set_nonblocking(true)?;
        exit.waiters.push(stream);
        Ok(())
    }

    /// The job has a thread of its own, so that it carries on if the client leaves.
    fn run(self: &Arc<Self>, job: Job, rates: Rates, stream: &UnixStream) -> io::Result<Result<()>> {
        let (sender, done) = mpsc::channel();
        let server = self.clone();
        let work = move || sender.send(job.into_task().and_then(|task| server.perform(task, rates)));
        if let Err(error) = thread::Builder::new().name("job".into()).spawn(work) {
            return Ok(Err(Error::from(error).context("cannot start a thread")));
        }
        loop {
            let outcome = done.recv_timeout(PROGRESS_INTERVAL);
            self.send_status(stream)?;
            match outcome {
                Ok(Ok(Achieved::Described(text))) => return send(stream, &Reply::Described(text)).map(Ok),
                Ok(result) => return Ok(result.map(drop)),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Err(ErrorKind::BrokenPipe.into()),
            }
        }
    }

    fn dry_run(&self, job: Job) -> Result<Forecast> {
        let task = job.into_task()?;
        self.check_overlap(&task)?;
        self.volume.forecast(&task)
    }

    fn perform(&self, task: Task, rates: Rates) -> Result<Achieved> {
        self.check_overlap(&task)?;
        self.volume.limit_rates(rates.repair, rates.scrub);
        self.volume.run(task)
    }

    fn check_overlap(&self, task: &Task) -> Result<()> {
        let newcomers = match task {
            Task::Add(disks) | Task::AddSpares(disks) => &disks[..],
            Task::Replace { new, .. } => std::slice::from_ref(new),
            _ => &[],
        };
        if !newcomers.is_empty() {
            let members = self.volume.pool().roster().into_iter().map(|member| member.path);
            let disks: Vec<_> = members.chain(newcomers.iter().cloned()).collect();
            overlap::check(&[("mount point", &self.mount_point)], &disks)?;
        }
        Ok(())
    }
}
