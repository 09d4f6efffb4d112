//! Real servers on loopback, which stop when their owner is dropped.

use std::cell::RefCell;
use std::net::TcpStream;
use std::ops::Range;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::thread::sleep;
use std::time::Duration;

/// An address that no other test has, in this process or another. Its port is below those that the
/// system gives to outgoing connections.
pub fn free_address() -> String {
    static OURS: Mutex<Range<u16>> = Mutex::new(10_000..10_000);
    let mut ports = OURS.lock().unwrap();
    loop {
        match ports.next().map(|port| format!("127.0.0.1:{port}")) {
            Some(address) if !is_listened_on(&address) => return address,
            Some(_) => {}
            None => *ports = reserve_ports(),
        }
    }
}

/// Not by binding it: a child that another thread forks just then would hold the listener for a while,
/// and be mistaken for the server.
fn is_listened_on(address: &str) -> bool {
    TcpStream::connect(address).is_ok()
}

/// A hundred ports are ours while we hold a socket of their name, which is until we end.
fn reserve_ports() -> Range<u16> {
    let reserve = |first: u16| {
        let name = SocketAddr::from_abstract_name(format!("ketama-test-ports-{first}")).ok()?;
        std::mem::forget(UnixListener::bind_addr(&name).ok()?);
        Some(first..first + 100)
    };
    (10_000..21_000).step_by(100).find_map(reserve).expect("other test runs hold all ports")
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
    let first =
        other_version().map(|version| format!("{}/bin:", version.display())).unwrap_or_default();
    command.env("PATH", format!("{first}{}:/usr/sbin", std::env::var("PATH").unwrap()));
    command
}

thread_local! {
    static OTHER_VERSION: RefCell<Option<PathBuf>> = const { RefCell::new(None) };
}

/// The directory of the program that this test takes in place of the system's.
pub fn other_version() -> Option<PathBuf> {
    OTHER_VERSION.with_borrow(Clone::clone)
}

pub fn use_version(name: &str) {
    let versions = std::env::var_os("KETAMA_VERSIONS").expect("run this through `make test-all`");
    let directory = PathBuf::from(versions).join(name);
    assert!(directory.is_dir(), "{directory:?} has not been built");
    OTHER_VERSION.set(Some(directory));
}

/// Runs tests again with a program that `make versions` builds.
#[macro_export]
macro_rules! again_with {
    ([$($version:ident),+] $tests:tt) => { $($crate::again_with!($version $tests);)+ };
    ($version:ident [$($($module:ident)::+ => $test:ident),+ $(,)?]) => {
        mod $version {
            $(
                #[test]
                #[ignore = "another version, in `make test-all`"]
                fn $test() {
                    $crate::common::servers::use_version(stringify!($version));
                    $($module)::+::$test();
                }
            )+
        }
    };
}

pub fn memcached(address: String) -> Daemon {
    memcached_with(address, &[])
}

pub fn memcached_with(address: String, options: &[&str]) -> Daemon {
    let mut command = server_command("memcached");
    command.args(["-l", &address, "-U", "0", "-t", "1", "-m", "16", "-u", "nobody"]);
    Daemon::start(command.args(options), address)
}
