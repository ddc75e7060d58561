//! The `rootsentry` command.

fn main() -> std::process::ExitCode {
    rootsentry::main()
}
