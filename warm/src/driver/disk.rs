//! The journal's directory.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};

use crate::host::LastRun;

const LOCK: &str = "lock";

#[derive(Default)]
pub struct Disk {
    /// This change's, and the opposite one's; `None` if there is nowhere to keep one.
    directories: Option<[PathBuf; 2]>,
    /// Held until the process ends. It has the id of the run that last claimed the change here.
    lock: Option<File>,
}

/// Keys may be secrets, as sessions' are.
fn make(directory: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(directory)
}

impl Disk {
    pub fn new(directories: Option<[PathBuf; 2]>) -> Self {
        Self { directories, lock: None }
    }

    /// The servers' markers guard a change. The lock only spares waiting for a dead run's to lapse.
    pub(super) fn lock(&mut self) -> LastRun {
        let Some([directory, _]) = &self.directories else { return LastRun::Unknown };
        let open = || {
            File::options()
                .read(true)
                .write(true)
                .create(true)
                .truncate(false)
                .open(directory.join(LOCK))
        };
        let Ok(mut file) = make(directory).and_then(|()| open()) else { return LastRun::Unknown };
        let (outcome, mut id) = (file.try_lock(), String::new());
        let _ = file.read_to_string(&mut id);
        match outcome {
            Ok(()) => {
                // An empty lock that is held is an earlier release's.
                let _ = id.is_empty().then(|| file.write_all_at(b"-", 0));
                self.lock = Some(file);
                LastRun::Ended(id)
            }
            Err(TryLockError::WouldBlock) if id.is_empty() => LastRun::RunningEarlierRelease,
            Err(TryLockError::WouldBlock) => LastRun::Running,
            Err(TryLockError::Error(_)) => LastRun::Unknown,
        }
    }

    pub(super) fn open(&self, is_opposite: bool, name: &str) -> Option<Box<dyn Read>> {
        let path = self.directories.as_ref()?[usize::from(is_opposite)].join(name);
        Some(Box::new(BufReader::new(File::open(path).ok()?)))
    }

    pub(super) fn create(&self, name: &str) -> io::Result<Box<dyn Write>> {
        let nowhere = || io::Error::other("neither XDG_STATE_HOME nor HOME is set");
        let [directory, _] = self.directories.as_ref().ok_or_else(nowhere)?;
        let file = make(directory).and_then(|()| File::create(directory.join(name)));
        let named =
            |error: io::Error| io::Error::other(format!("{}: {error}", directory.display()));
        Ok(Box::new(BufWriter::new(file.map_err(named)?)))
    }

    /// Once this run has claimed the change, neither journal describes the pool.
    pub(super) fn clear(&self, run: &str) {
        let entries = self.directories.iter().flatten().flat_map(fs::read_dir).flatten().flatten();
        for path in entries.map(|entry| entry.path()).filter(|path| !path.ends_with(LOCK)) {
            // What stays does not match the servers' markers, and is ignored.
            let _ = fs::remove_file(path);
        }
        let _ = self.lock.as_ref().map(|lock| lock.write_all_at(run.as_bytes(), 0));
    }
}
