use std::ffi::{c_int, c_void};

fn main() -> std::process::ExitCode {
    pbfs::main()
}

/// Takes the place of the C library's function; `fuse/destroy.rs` says why. It is here so that programs
/// which use the library keep their own.
///
/// # Safety
///
/// As for read(2): `buffer` has room for `len` bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn read(fd: c_int, buffer: *mut c_void, len: usize) -> isize {
    // SAFETY: the caller vouches for the buffer. Like `read`, `syscall` sets errno and returns -1.
    let filled = unsafe { libc::syscall(libc::SYS_read, fd, buffer, len) } as isize;
    if filled > 0 {
        // SAFETY: the kernel has just written that many bytes there.
        pbfs::after_read(fd, unsafe { std::slice::from_raw_parts(buffer.cast(), filled as usize) });
    }
    filled
}
