//! Real job queues, locks and rate limiters, unchanged, on exclusive keys. The programs are in `tests/clients/jobs`, and
//! `.ci/run` installs what they need.

use crate::clients::{long_output, python};
use crate::harness::{Mesh, shipped};

/// Runs a program with the ports of three nodes. It makes its own checks, ends its workers, and then prints `done`.
#[track_caller]
fn run_program(packages: &str, file: &str) {
    let mesh = Mesh::start("a-b-c", &[]);
    mesh.wait_for_links();
    let mut command = python(packages);
    command.env("PYTHONDONTWRITEBYTECODE", "1");
    command.arg(shipped("tests/clients/jobs").join(file)).args(mesh.running().map(|node| node.port.to_string()));
    let printed = long_output(&mut command);
    assert!(printed.ends_with("done\n"), "{printed}");
    mesh.sync();
}

#[test]
#[ignore = "it needs the Python package celery"]
fn celery_runs_each_job_once() {
    run_program("jobs", "with_celery.py");
}

#[test]
#[ignore = "it needs the Python package rq"]
fn rq_runs_each_job_once() {
    run_program("jobs", "with_rq.py");
}

#[test]
#[ignore = "it needs the Python package dramatiq"]
fn dramatiq_runs_each_job_once() {
    run_program("jobs", "with_dramatiq.py");
}

#[test]
#[ignore = "it needs the Python package huey"]
fn huey_runs_each_job_once() {
    run_program("jobs", "with_huey.py");
}

#[test]
#[ignore = "it needs the Python package arq"]
fn arq_runs_each_job_once() {
    run_program("arq", "with_arq.py");
}

#[test]
#[ignore = "it needs Debian's ruby-sidekiq, and redis-py"]
fn sidekiq_runs_each_job_once() {
    run_program("current", "with_sidekiq.py");
}

#[test]
#[ignore = "it needs the Python package python-redis-lock"]
fn python_redis_lock_never_has_two_owners() {
    run_program("jobs", "with_redis_lock.py");
}

#[test]
#[ignore = "it needs the Python package limits"]
fn the_moving_window_of_limits_admits_just_its_limit() {
    run_program("current", "with_moving_window.py");
}
