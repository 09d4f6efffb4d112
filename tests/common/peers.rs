//! Real libraries, loaded with `RTLD_LOCAL` so that none calls into another.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::path::{Path, PathBuf};
use std::ptr::null_mut;

use libloading::os::unix::{Library, RTLD_LOCAL, RTLD_NOW};

/// Loaded for the life of the process, so that its functions can be plain pointers.
#[derive(Clone, Copy)]
pub struct Loaded(&'static Library);

impl Loaded {
    pub fn new(path: &Path) -> Self {
        let library = unsafe { Library::open(Some(path.as_os_str()), RTLD_NOW | RTLD_LOCAL) };
        let library = library.unwrap_or_else(|error| panic!("cannot load {path:?}: {error:?}"));
        Self(Box::leak(Box::new(library)))
    }

    pub fn has(self, name: &str) -> bool {
        unsafe { self.0.get::<*const c_void>(name) }.is_ok()
    }

    pub fn function<F: Copy>(self, name: &str) -> F {
        *unsafe { self.0.get::<F>(name) }.unwrap()
    }
}

pub fn c_path(path: &Path) -> CString {
    CString::new(path.as_os_str().as_encoded_bytes()).unwrap()
}

/// The original libketama, if `KETAMA_ORIGINAL` gives its path.
pub fn original_path() -> Option<PathBuf> {
    let path = std::env::var_os("KETAMA_ORIGINAL").filter(|path| !path.is_empty())?;
    let path = std::fs::canonicalize(path).expect("KETAMA_ORIGINAL names no file");
    assert!(Loaded::new(&path).has("md5_init"), "KETAMA_ORIGINAL is not the original libketama");
    Some(path)
}

#[repr(C)]
pub struct Mcs {
    pub point: u32,
    ip: [u8; 24],
}

impl Mcs {
    /// The original keeps only 22 bytes of an address.
    pub fn address(&self) -> &[u8] {
        self.ip[..22].split(|&byte| byte == 0).next().unwrap()
    }
}

#[repr(C)]
pub struct Continuum {
    count: c_int,
    modtime: *const libc::time_t,
    array: *const Mcs,
}

impl Continuum {
    pub fn points(&self) -> &[Mcs] {
        unsafe { std::slice::from_raw_parts(self.array, self.count as usize) }
    }
}

/// The interface of `ketama.h`, from our library or the original.
#[derive(Clone, Copy)]
pub struct Libketama {
    roll: extern "C" fn(&mut *mut Continuum, *const c_char) -> c_int,
    error: extern "C" fn() -> *const c_char,
    pub smoke: extern "C" fn(&Continuum),
    pub get_server: for<'a> extern "C" fn(*const c_char, &'a Continuum) -> &'a Mcs,
}

impl Libketama {
    pub fn new(path: &Path) -> Self {
        let library = Loaded::new(path);
        Self {
            roll: library.function("ketama_roll"),
            error: library.function("ketama_error"),
            smoke: library.function("ketama_smoke"),
            get_server: library.function("ketama_get_server"),
        }
    }

    /// Runs `body` between a roll and a smoke.
    pub fn with<T>(&self, path: &CStr, body: impl FnOnce(&Continuum) -> T) -> Result<T, String> {
        let mut handle = null_mut();
        let rolled = (self.roll)(&mut handle, path.as_ptr()) == 1;
        let result = match rolled {
            true => Ok(body(unsafe { &*handle })),
            false => Err(unsafe { CStr::from_ptr((self.error)()) }.to_string_lossy().into()),
        };
        // Even a failed roll leaves the original holding a handle and System V objects.
        if let Some(handle) = unsafe { handle.as_ref() } {
            (self.smoke)(handle);
        }
        result
    }
}

/// Values of libmemcached's `memcached_behavior_t`.
#[derive(Clone, Copy)]
pub enum Behavior {
    Ketama = 3,
    KetamaWeighted = 16,
}

/// A libmemcached client that is only asked for its choice: it never connects.
pub struct Libmemcached {
    client: *mut c_void,
    generate_hash: extern "C" fn(*mut c_void, *const u8, usize) -> u32,
    free: extern "C" fn(*mut c_void),
}

impl Libmemcached {
    /// Each server is `host:port`, or the path of a socket, and a weight.
    pub fn new(behavior: Behavior, servers: &[(String, u64)]) -> Self {
        type Client = *mut c_void;
        let library = Loaded::new(Path::new("libmemcached.so.11"));
        let create: extern "C" fn(Client) -> Client = library.function("memcached_create");
        let set: extern "C" fn(Client, c_int, u64) -> c_int =
            library.function("memcached_behavior_set");
        let add: extern "C" fn(Client, *const c_char, u16, u32) -> c_int =
            library.function("memcached_server_add_with_weight");
        let add_socket: extern "C" fn(Client, *const c_char, u32) -> c_int =
            library.function("memcached_server_add_unix_socket_with_weight");
        let client = create(null_mut());
        assert_eq!(set(client, behavior as c_int, 1), 0);
        for (address, weight) in servers {
            let c_text = |text: &str| CString::new(text).unwrap();
            let status = match address.rsplit_once(':') {
                Some((host, port)) => {
                    add(client, c_text(host).as_ptr(), port.parse().unwrap(), *weight as u32)
                }
                None => add_socket(client, c_text(address).as_ptr(), *weight as u32),
            };
            assert_eq!(status, 0);
        }
        Self {
            client,
            generate_hash: library.function("memcached_generate_hash"),
            free: library.function("memcached_free"),
        }
    }

    pub fn lookup(&self, key: &[u8]) -> usize {
        (self.generate_hash)(self.client, key.as_ptr(), key.len()) as usize
    }
}

impl Drop for Libmemcached {
    fn drop(&mut self) {
        (self.free)(self.client);
    }
}
