fn main() -> std::process::ExitCode {
    evictd::run()
}
