//! What the tests of clients and proxies share: a pool's file as it is adopted and grown.

use std::fs;
use std::path::PathBuf;

use ketama::Ring;
use tempfile::TempDir;

use super::command::run_in;

pub struct Site(TempDir);

impl Site {
    pub fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        // A server that is started as root reads its files as nobody.
        let readable = std::os::unix::fs::PermissionsExt::from_mode(0o755);
        fs::set_permissions(&directory, readable).unwrap();
        Self(directory)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    /// As a deploy does, by renaming.
    pub fn write(&self, name: &str, text: impl AsRef<[u8]>) {
        fs::write(self.path("incoming"), text).unwrap();
        fs::rename(self.path("incoming"), self.path(name)).unwrap();
    }

    pub fn ketama(&self, arguments: &str) -> String {
        run_in(self.0.path(), arguments)
    }

    pub fn ring(&self, name: &str) -> Ring {
        Ring::open(self.path(name)).unwrap()
    }

    /// Imports a configuration, and makes `name` a planned file that moves no key.
    pub fn adopt(&self, import: &str, name: &str) {
        self.write("imported", self.ketama(&format!("import {import}")));
        self.write(name, self.ketama("plan imported --max-move 0"));
        assert!(self.read(name).contains("dialect=planned"));
    }

    /// Writes `grown`: the file with one more server. Returns the share of keys that is to move.
    pub fn plan_growth(&self, name: &str, address: &str, grown: &str) -> f64 {
        self.write(grown, self.ketama(&format!("plan {name} --add {address}")));
        let moved = super::command::diff(self.path(name), self.path(grown))["moved"].as_f64();
        moved.unwrap()
    }

    /// Each key's address.
    pub fn owners(&self, name: &str, keys: &[String]) -> Vec<String> {
        let ring = self.ring(name);
        keys.iter().map(|key| ring.servers()[ring.lookup(key)].address().to_owned()).collect()
    }
}

/// Within four standard deviations of what chance would give.
pub fn assert_near_share(count: usize, of: usize, share: f64) {
    let (expected, deviation) = (share * of as f64, (of as f64 * share * (1.0 - share)).sqrt());
    assert!((count as f64 - expected).abs() <= 4.0 * deviation, "{count} against {expected}");
}

/// For what a server does in its own time.
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    for _ in 0..6000 {
        if holds() {
            return;
        }
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    panic!("never: {what}");
}
