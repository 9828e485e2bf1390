//! The `zmesh` program.

use std::process::ExitCode;

use zmesh::cli::Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

fn main() -> ExitCode {
    zmesh::cli::main()
}
