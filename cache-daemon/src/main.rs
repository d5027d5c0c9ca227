fn main() -> std::process::ExitCode {
    ringcache::cli::main()
}
