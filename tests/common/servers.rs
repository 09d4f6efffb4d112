//! Real servers on loopback, which stop when their owner is dropped.

use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::Duration;

pub fn free_address() -> String {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string()
}

pub struct Daemon {
    child: Child,
    pub address: String,
}

impl Daemon {
    /// Returns once `address` accepts connections.
    pub fn start(command: &mut Command, address: String) -> Self {
        let child = command.stdin(Stdio::null()).stdout(Stdio::null()).spawn();
        let child = child.unwrap_or_else(|error| {
            panic!("{command:?}: {error}; `make deps` installs the servers")
        });
        let mut daemon = Self { child, address };
        for _ in 0..3000 {
            assert!(daemon.child.try_wait().unwrap().is_none(), "{command:?} ended");
            if TcpStream::connect(&daemon.address).is_ok() {
                return daemon;
            }
            sleep(Duration::from_millis(10));
        }
        panic!("{command:?} did not start");
    }

    pub fn signal(&self, signal: i32) {
        unsafe { libc::kill(self.child.id() as i32, signal) };
    }

    /// With no chance to say goodbye.
    pub fn kill(self) {
        self.signal(libc::SIGKILL);
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        // SIGTERM lets a server stop its workers too.
        self.signal(libc::SIGTERM);
        let _ = self.child.wait();
    }
}

/// Debian puts servers in /usr/sbin, which is not on an ordinary user's path.
pub fn server_command(program: &str) -> Command {
    let mut command = Command::new(program);
    command.env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap()));
    command
}

pub fn memcached(address: String) -> Daemon {
    memcached_with(address, &[])
}

pub fn memcached_with(address: String, options: &[&str]) -> Daemon {
    let mut command = server_command("memcached");
    command.args(["-l", &address, "-U", "0", "-t", "1", "-m", "16", "-u", "nobody"]);
    Daemon::start(command.args(options), address)
}
