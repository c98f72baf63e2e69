use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use crate::support::{POLICY, Project};

const JOB: &str = "[jobs.often]\ncron = '* * * * * *'\n";

/// A daemon that has finished its first run.
fn daemon(project: &Project) -> Child {
    project.write("retention.toml", format!("{POLICY}{JOB}"));
    let mut child = project.command("daemon").stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let line = BufReader::new(child.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
    assert!(line.ends_with("job often: 9 disposed of, 0 held"), "{line}");
    child
}

#[cfg(unix)]
#[test]
fn the_daemon_runs_its_job_and_ends_cleanly_on_a_signal() {
    let project = Project::new();
    let child = daemon(&project);
    std::process::Command::new("sh").args(["-c", "kill -TERM $0", &child.id().to_string()]).status().unwrap();
    assert_eq!(
        (child.wait_with_output().unwrap().status.code(), project.orders()),
        (Some(0), "4".to_owned())
    );
    assert_eq!(project.json("report")["jobs"][0]["failed"], 0);
}

#[test]
fn the_daemon_does_not_go_on_under_an_outdated_file() {
    let project = Project::new();
    let child = daemon(&project);
    project.write("retention.toml", format!("{POLICY}{JOB}").replace("1 year", "9 years"));
    let output = child.wait_with_output().unwrap();
    assert!(
        output.status.code() == Some(2)
            && String::from_utf8_lossy(&output.stderr).contains("the policy file has changed")
    );
}
