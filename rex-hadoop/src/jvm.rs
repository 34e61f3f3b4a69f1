//! One JVM, which lives only as long as its socket stays open.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{self, Child, ExitStatus};
use std::time::{Duration, Instant};

use datafusion::common::{Result, exec_err};
use rex_core::handlers::cancellation::is_cancelled;

use crate::classpath::Classpath;
use crate::frame::Reply;
use crate::host;

/// How often a thread that waits looks whether it still should.
pub const PATIENCE: Duration = Duration::from_millis(50);

/// How long a JVM gets to end itself and its own children, before it is killed.
const GRACE: Duration = Duration::from_secs(2);

pub struct Jvm {
    child: Child,
    socket: UnixStream,
    /// The process that started it. A fork of that must leave it alone.
    owner: u32,
}

pub fn check_cancelled() -> Result<()> {
    if is_cancelled() { exec_err!("the query was cancelled") } else { Ok(()) }
}

impl Jvm {
    pub fn start(host_classes: &Path, classpath: &Classpath) -> Result<Self> {
        let (socket, theirs) = UnixStream::pair()?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        let mut java = host::tool("java");
        // There is a JVM for each thread, so a collector's own threads would only compete.
        java.args(["-XX:+UseSerialGC", "-XX:-UsePerfData", host::MAIN_CLASS]);
        java.env("CLASSPATH", classpath.after(host_classes)?);
        // In a group of its own, it is spared the Ctrl-C that stops a shell's query.
        java.stdin(OwnedFd::from(theirs)).stdout(io::stderr()).process_group(0);
        let child = java.spawn().map_err(|error| host::cannot_start(&java, &error))?;
        // It holds the other end, which would hide the JVM's death.
        drop(java);
        let mut jvm = Self { child, socket, owner: process::id() };
        match jvm.receive()? {
            Ok(_) => Ok(jvm),
            Err(failure) => exec_err!("{}", classpath.explain(failure)),
        }
    }

    pub fn is_alive(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// The inner error is the host's. After an outer one, the JVM cannot be used again.
    pub fn ask(&mut self, request: &[u8]) -> Result<Result<Reply, String>> {
        self.transfer(request.len(), |socket, done| socket.write(&request[done..]))?;
        self.receive()
    }

    fn receive(&mut self) -> Result<Result<Reply, String>> {
        let mut length = [0; 4];
        self.transfer(length.len(), |socket, done| socket.read(&mut length[done..]))?;
        let mut reply = vec![0; u32::from_le_bytes(length) as usize];
        self.transfer(reply.len(), |socket, done| socket.read(&mut reply[done..]))?;
        Reply::open(reply)
    }

    /// Calls `step`, with the number of bytes that it has moved, until those are `length`.
    fn transfer(
        &mut self,
        length: usize,
        mut step: impl FnMut(&mut UnixStream, usize) -> io::Result<usize>,
    ) -> Result<()> {
        use ErrorKind::{Interrupted, TimedOut, WouldBlock};
        let mut done = 0;
        while done < length {
            match step(&mut self.socket, done).map_err(|error| error.kind()) {
                Ok(moved @ 1..) => done += moved,
                Err(WouldBlock | TimedOut | Interrupted) if self.is_alive() => check_cancelled()?,
                _ => return exec_err!("the JVM ended before it answered ({})", self.end()?),
            }
        }
        Ok(())
    }

    fn end(&mut self) -> io::Result<ExitStatus> {
        // It fails only if the JVM has closed its end already.
        let _ = self.socket.shutdown(Shutdown::Both);
        let deadline = Instant::now() + GRACE;
        while Instant::now() < deadline {
            match self.child.try_wait()? {
                Some(status) => return Ok(status),
                None => std::thread::sleep(Duration::from_millis(2)),
            }
        }
        self.child.kill()?;
        self.child.wait()
    }
}

impl Drop for Jvm {
    fn drop(&mut self) {
        if self.owner == process::id() {
            let _ = self.end();
        }
    }
}
