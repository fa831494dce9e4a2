//! Takes the connections to a daemon, and keeps its socket in place for as long as it runs.

use std::io::{self, ErrorKind};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::net::sockopt::{Timeout, set_socket_timeout};

use super::server::{Action, Server};
use super::socket::Socket;
use crate::error::{Error, Result};
use crate::maintain::Volume;
use crate::mount::Address;
use crate::pool::PoolId;

const SOCKET_CHECK: Duration = Duration::from_secs(1);

/// A socket that is bound, and not yet served.
pub struct Listener {
    pub address: Address,
    socket: Socket,
    file: Arc<SocketFile>,
}

/// The path of the socket, until the daemon ends.
type SocketFile = Mutex<Option<PathBuf>>;

/// Deletes the socket when it is dropped.
pub struct SocketGuard(Arc<SocketFile>);

impl Drop for SocketGuard {
    fn drop(&mut self) {
        self.0.lock().take().map(std::fs::remove_file);
    }
}

impl Listener {
    pub fn bind(pool: PoolId) -> Result<(Self, SocketGuard)> {
        let address = Address::random(pool)?;
        let socket = Socket::bind(&address).map_err(|error| {
            Error::io(format!(
                "cannot open the control socket: {error}; set XDG_RUNTIME_DIR to a directory of your own"
            ))
        })?;
        let file = Arc::new(Mutex::new(Some(socket.path.clone())));
        Ok((Self { address, socket, file: file.clone() }, SocketGuard(file)))
    }

    pub fn serve(mut self, volume: Arc<Volume>, mount_point: PathBuf, test_event: Action) -> Result<Arc<Server>> {
        let server = Arc::new(Server::new(volume, mount_point, test_event));
        let serving = server.clone();
        thread::Builder::new().name("control".into()).spawn(move || {
            loop {
                // Out of descriptors or threads, for now.
                if let Err(error) = self.accept().and_then(|stream| serving.admit(stream)) {
                    log::debug!("control socket: {error}");
                    thread::sleep(Duration::from_millis(50));
                }
            }
        })?;
        Ok(server)
    }

    /// While it waits, it makes the socket again if that has been deleted.
    fn accept(&mut self) -> io::Result<UnixStream> {
        loop {
            set_socket_timeout(&self.socket.listener, Timeout::Recv, Some(SOCKET_CHECK))?;
            match self.socket.listener.accept() {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                accepted => return accepted.map(|(stream, _)| stream),
            }
            if let Some(path) = &mut *self.file.lock()
                && self.socket.is_gone()
            {
                self.socket = Socket::bind(&self.address)?;
                path.clone_from(&self.socket.path);
            }
        }
    }
}
