//! A peer's process, as the supervisor controls it.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Child, Command};

use anyhow::{Context, Result, bail, ensure};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;

/// A child. Dropping it kills it. Only `child` ever reaps it, so its id cannot be another's.
pub struct Process {
    child: Child,
    /// The child ends when this closes.
    _socket: UnixStream,
}

impl Process {
    /// Starts `program`, which is this one or another release of it.
    pub fn start(
        program: &Path,
        arguments: &[String],
        progress: &File,
        own_namespace: bool,
    ) -> Result<Self> {
        let (their_end, _socket) = UnixStream::pair()?;
        let mut command = Command::new(program);
        command
            .args(arguments)
            .stdin(progress.try_clone()?)
            .stdout(OwnedFd::from(their_end));
        // Out of the reach of Ctrl-C, which the supervisor would take for a failure.
        command.process_group(0);
        // The namespace is for all later children of the thread, so it takes a thread of its own.
        let spawn = std::thread::spawn(move || {
            if own_namespace {
                unshare(CloneFlags::CLONE_NEWPID)
                    .context("cannot make a PID namespace, which needs CAP_SYS_ADMIN")?;
            }
            let peer = command.spawn();
            peer.with_context(|| format!("cannot start {:?} as a peer", command.get_program()))
        });
        let child = spawn.join().expect("spawning does not panic")?;
        Ok(Self { child, _socket })
    }

    pub fn ensure_running(&mut self) -> Result<()> {
        match self.child.try_wait()? {
            Some(status) => bail!("a peer ended by itself, with {status}"),
            None => Ok(()),
        }
    }

    fn signal(&mut self, signal: Signal) -> Result<Pid> {
        self.ensure_running()?;
        let pid = Pid::from_raw(self.child.id() as i32);
        kill(pid, signal)?;
        Ok(pid)
    }

    /// Returns once it has stopped.
    pub fn stop(&mut self) -> Result<()> {
        let pid = self.signal(Signal::SIGSTOP)?;
        let flags = WaitPidFlag::WSTOPPED | WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT;
        let status = waitid(Id::Pid(pid), flags)?;
        ensure!(
            matches!(status, WaitStatus::Stopped(..)),
            "a peer ended by itself: {status:?}"
        );
        Ok(())
    }

    pub fn resume(&mut self) -> Result<()> {
        self.signal(Signal::SIGCONT).map(drop)
    }

    /// Returns once it is dead.
    pub fn kill(&mut self) -> Result<()> {
        self.signal(Signal::SIGKILL)?;
        let status = self.child.wait()?;
        ensure!(
            status.signal() == Some(libc::SIGKILL),
            "a peer ended by itself, with {status}"
        );
        Ok(())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // It may be dead already.
        let _ = self.kill();
    }
}
