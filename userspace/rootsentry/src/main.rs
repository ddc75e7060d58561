//! The `rootsentry` command.

/// With glibc's allocator, the holes between cache entries come to half the size of the caches.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    rootsentry::main()
}
