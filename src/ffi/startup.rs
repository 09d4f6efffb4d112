//! What descriptor 2 was when the library was loaded. A daemon may close it, and its next file then
//! gets that number.

use std::fs::{File, Metadata};
use std::io::IsTerminal;
use std::mem::ManuallyDrop;
use std::os::fd::FromRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::sync::OnceLock;
use std::time::SystemTime;

/// A device, an inode, and the time of birth, since a deleted file's inode is used again.
type Identity = (u64, u64, Option<SystemTime>);

/// This stays empty if the descriptor cannot be trusted to be standard error.
static FIRST: OnceLock<Identity> = OnceLock::new();

#[used]
#[cfg_attr(target_vendor = "apple", unsafe(link_section = "__DATA,__mod_init_func"))]
#[cfg_attr(not(target_vendor = "apple"), unsafe(link_section = ".init_array"))]
static ON_LOAD: extern "C" fn() = note_stderr;

extern "C" fn note_stderr() {
    let stderr = descriptor_2();
    let Ok(status) = stderr.metadata() else { return };
    // Before a `dlopen`, the host has had time to reuse the number for a file or a socket.
    if is_loaded_with_the_program() || stderr.is_terminal() || status.file_type().is_fifo() {
        let _ = FIRST.set(identity(&status));
    }
}

pub fn is_stderr_unchanged() -> bool {
    let now = descriptor_2().metadata();
    now.is_ok_and(|status| FIRST.get() == Some(&identity(&status)))
}

fn identity(status: &Metadata) -> Identity {
    (status.dev(), status.ino(), status.created().ok())
}

fn descriptor_2() -> ManuallyDrop<File> {
    // SAFETY: it is never closed here, and is only asked for its status, which fails if it is closed.
    ManuallyDrop::new(unsafe { File::from_raw_fd(libc::STDERR_FILENO) })
}

/// The loader lists a program's own libraries before itself, and those from `dlopen` after.
#[cfg(target_os = "linux")]
fn is_loaded_with_the_program() -> bool {
    use std::ffi::{c_int, c_void};

    const OURS: c_int = 1;
    const LOADER: c_int = 2;
    unsafe extern "C" fn kind_of(
        object: *mut libc::dl_phdr_info,
        _: usize,
        _: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader passes a valid entry, with that many headers.
        let object = unsafe { &*object };
        let headers =
            unsafe { std::slice::from_raw_parts(object.dlpi_phdr, object.dlpi_phnum.into()) };
        let base = object.dlpi_addr as usize;
        let offset = (&raw const FIRST).addr().wrapping_sub(base);
        let mut segments =
            headers.iter().map(|it| it.p_vaddr as usize..(it.p_vaddr + it.p_memsz) as usize);
        // SAFETY: it has no condition.
        let loader = unsafe { libc::getauxval(libc::AT_BASE) } as usize;
        if segments.any(|segment| segment.contains(&offset)) {
            OURS
        } else if base != 0 && base == loader {
            LOADER
        } else {
            0
        }
    }
    // SAFETY: the callback reads only what it is given. The walk ends at its first answer other than 0.
    unsafe { libc::dl_iterate_phdr(Some(kind_of), std::ptr::null_mut()) == OURS }
}

#[cfg(not(target_os = "linux"))]
fn is_loaded_with_the_program() -> bool {
    false
}
