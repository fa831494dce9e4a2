//! Ends the service of a mount that programs still use, without dropping what they have written.

use std::time::{Duration, Instant};

use super::closing::Stage;
use super::service::Service;
use crate::error::{Error, Result};

/// Leaves time for the last commit within the five minutes that the systemd unit allows.
const PATIENCE: Duration = Duration::from_secs(180);

/// Waits for the writes that are on their way. Before Linux 6.16 they can outlast their files.
pub fn await_writes(service: &Service) {
    service.closing.await_pause(Instant::now() + PATIENCE);
}

/// Takes over every write in the kernel's cache, however long the disks need, and then refuses all
/// changes. Returns how many cached writes had been lost by then.
pub fn drain(service: &Service) -> Result<u64> {
    service.closing.enter(Stage::Draining);
    let lost_writes = empty_cache(service).map(|()| service.lost_writes.count());
    service.closing.enter(Stage::Closed);
    lost_writes
}

/// A `write` that is under way can dirty pages behind a pass, so the last pass has to find nothing.
/// Nor can the first be the last, as a reply from before the draining can bring attributes in behind it.
fn empty_cache(service: &Service) -> Result<()> {
    let (closing, mut deadline) = (&service.closing, None);
    loop {
        let (done, is_first) = (closing.writes_done(), deadline.is_none());
        service.fs.held().into_iter().try_for_each(|ino| service.page_cache.flush(ino, 0, None))?;
        let deadline = *deadline.get_or_insert_with(|| Instant::now() + PATIENCE);
        closing.await_pause(deadline);
        if !is_first && closing.writes_received() == done {
            return Ok(());
        }
        if Instant::now() >= deadline {
            return Err(Error::io("their programs did not stop writing"));
        }
    }
}
