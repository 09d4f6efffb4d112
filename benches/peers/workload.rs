//! The keys and pools, and our ring interface as a C caller sees it.

use std::ffi::{CStr, c_char, c_void};
use std::ops::RangeInclusive;
use std::path::Path;

use tempfile::NamedTempFile;

use crate::peers::{Loaded, c_path};

pub const KEYS: usize = 200_000;

pub struct Keys {
    pub title: String,
    pub texts: Vec<&'static CStr>,
    pointers: Vec<*const c_char>,
    lengths: Vec<usize>,
}

// SAFETY: the pointers lead to text that is never changed or freed.
unsafe impl Sync for Keys {}

impl Keys {
    /// Back to back as in a request, and of lengths that a branch predictor cannot learn.
    pub fn new(lengths: RangeInclusive<usize>) -> Self {
        let mut random = fastrand::Rng::with_seed(1);
        let key = |number| {
            let mut key = format!("user:{number:06}:");
            key.drain(..key.len().saturating_sub(*lengths.start()));
            key.extend((key.len()..random.usize(lengths.clone())).map(|_| random.alphanumeric()));
            key + "\0"
        };
        let packed = (0..KEYS).map(key).collect::<String>().leak();
        let texts = packed
            .split_inclusive('\0')
            .map(|key| CStr::from_bytes_with_nul(key.as_bytes()).unwrap());
        let texts: Vec<&CStr> = texts.collect();
        Self {
            title: format!("keys of {lengths:?} bytes"),
            pointers: texts.iter().map(|key| key.as_ptr()).collect(),
            lengths: texts.iter().map(|key| key.count_bytes()).collect(),
            texts,
        }
    }

    /// In an order unlike that in memory, as when they were made at different times.
    pub fn scattered(mut self) -> Self {
        fastrand::Rng::with_seed(3).shuffle(&mut self.texts);
        self.pointers = self.texts.iter().map(|key| key.as_ptr()).collect();
        self.lengths = self.texts.iter().map(|key| key.count_bytes()).collect();
        Self { title: self.title + ", scattered", ..self }
    }
}

pub struct Pool {
    pub servers: Vec<(String, u64)>,
    pub file: NamedTempFile,
}

impl Pool {
    /// Not on port 11211, where libmemcached's labels differ from libketama's.
    pub fn new(count: usize, dialect: &str) -> Self {
        let mut random = fastrand::Rng::with_seed(2);
        Self::weighted(count, dialect, || 100 * random.u64(1..=10))
    }

    /// Each server has the dialect's usual weight.
    pub fn equal(count: usize, dialect: &str) -> Self {
        let weight = dialect.parse::<ketama::Dialect>().unwrap().default_weight();
        Self::weighted(count, dialect, || weight)
    }

    fn weighted(count: usize, dialect: &str, mut weight: impl FnMut() -> u64) -> Self {
        let directive = match dialect {
            "libketama" => String::new(),
            _ => format!("#ketama dialect={dialect}\n"),
        };
        let server =
            |i: usize| (format!("10.{}.{}.{}:11212", i >> 16, i >> 8 & 255, i & 255), weight());
        let servers: Vec<(String, u64)> = (1..=count).map(server).collect();
        let lines: String =
            servers.iter().map(|(address, weight)| format!("{address}\t{weight}\n")).collect();
        let file = NamedTempFile::new().unwrap();
        std::fs::write(&file, format!("{directive}{lines}")).unwrap();
        Self { servers, file }
    }

    pub fn planned(self) -> Self {
        let plan = ketama::ServerFile::open(&self.file).unwrap().plan(None, 1.0).unwrap();
        std::fs::write(&self.file, plan.text).unwrap();
        self
    }
}

impl AsRef<Path> for Pool {
    fn as_ref(&self) -> &Path {
        self.file.path()
    }
}

pub struct OurRing {
    handle: *const c_void,
    lookup: extern "C" fn(*const c_void, *const c_char, usize) -> u32,
    lookup_many: extern "C" fn(*const c_void, *const *const c_char, *const usize, usize, *mut u32),
    replicas: extern "C" fn(*const c_void, *const c_char, usize, *mut u32, usize) -> usize,
    free: extern "C" fn(*const c_void),
}

// SAFETY: a ring may be shared between threads.
unsafe impl Sync for OurRing {}

impl OurRing {
    pub fn open(library: &Path, file: impl AsRef<Path>) -> Self {
        Self::try_open(library, file).unwrap()
    }

    /// `None` if the library refuses the file, as an earlier release may.
    pub fn try_open(library: &Path, file: impl AsRef<Path>) -> Option<Self> {
        let library = Loaded::new(library);
        let open: extern "C" fn(*const c_char) -> *const c_void =
            library.function("ketama_ring_open");
        let handle = open(c_path(file.as_ref()).as_ptr());
        (!handle.is_null()).then(|| Self {
            handle,
            lookup: library.function("ketama_ring_lookup"),
            lookup_many: library.function("ketama_ring_lookup_many"),
            replicas: library.function("ketama_ring_replicas"),
            free: library.function("ketama_ring_free"),
        })
    }

    pub fn one_by_one(&self, keys: &Keys) -> Vec<u32> {
        let keys = keys.pointers.iter().zip(&keys.lengths);
        keys.map(|(&key, &length)| (self.lookup)(self.handle, key, length)).collect()
    }

    /// The first of each key's three.
    pub fn three_replicas(&self, keys: &Keys) -> Vec<u32> {
        let mut servers = [0; 3];
        let first = |(&key, &length)| {
            (self.replicas)(self.handle, key, length, servers.as_mut_ptr(), servers.len());
            servers[0]
        };
        keys.pointers.iter().zip(&keys.lengths).map(first).collect()
    }

    pub fn in_batches(&self, keys: &Keys, size: usize) -> Vec<u32> {
        let mut servers = vec![0; KEYS];
        for ((keys, lengths), out) in
            keys.pointers.chunks(size).zip(keys.lengths.chunks(size)).zip(servers.chunks_mut(size))
        {
            (self.lookup_many)(
                self.handle,
                keys.as_ptr(),
                lengths.as_ptr(),
                keys.len(),
                out.as_mut_ptr(),
            );
        }
        servers
    }
}

impl Drop for OurRing {
    fn drop(&mut self) {
        (self.free)(self.handle);
    }
}
