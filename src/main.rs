fn main() -> std::process::ExitCode {
    pbfs::main()
}
