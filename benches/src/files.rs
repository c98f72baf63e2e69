//! Empty files in a directory, a thousand to a folder, beside `find -delete`.

use std::fmt;
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, SystemTime};

use crate::Result;
use crate::workload::{FIRST_SECOND, USERS, Workload};

pub(crate) struct Files(pub(crate) u32);

impl Workload for Files {
    fn records(&self) -> u32 {
        self.0
    }

    fn policy(&self, directory: &Path) -> String {
        format!(
            "version = 1
             datasets.events = {{ store = 'logs', prefix = '', pattern = '*/{{subject}}_*.log' }}
             rules = [{{ id = 'events', dataset = 'events', from = 'modified', after = '30 days' }}]
             stores.logs.url = '{}'",
            directory.join("logs").display()
        )
    }

    fn create(&self, directory: &Path) -> Result<()> {
        self.database(directory).execute("")?;
        Ok(fs::create_dir(directory.join("logs"))?)
    }

    fn fill(&self, directory: &Path) -> Result<()> {
        let folder = |id: i64| directory.join(format!("logs/{:05}", id / 1000));
        (0..=i64::from(self.0)).step_by(1000).try_for_each(|id| fs::create_dir_all(folder(id)))?;
        for id in 1..=i64::from(self.0) {
            let modified = SystemTime::UNIX_EPOCH + Duration::from_secs((FIRST_SECOND + id * 60).try_into()?);
            File::create(folder(id).join(format!("{}_{id}.log", id % USERS)))?.set_modified(modified)?;
        }
        Ok(())
    }

    fn baselines(&self) -> Vec<&'static str> {
        vec!["find"]
    }

    fn baseline(&self, _: &str, directory: &Path) -> Result<()> {
        let older = ["-type", "f", "!", "-newermt", &format!("@{}", self.cutoff()), "-delete"];
        let status = Command::new("find").arg(directory.join("logs")).args(older).status()?;
        if status.success() { Ok(()) } else { Err("find failed".into()) }
    }

    fn left(&self, directory: &Path) -> Result<Vec<i64>> {
        let mut left = Vec::new();
        for folder in fs::read_dir(directory.join("logs"))? {
            for file in fs::read_dir(folder?.path())? {
                let name = file?.file_name();
                left.push(name.to_string_lossy().split(['_', '.']).nth(1).ok_or("a stray file")?.parse()?);
            }
        }
        left.sort_unstable();
        Ok(left)
    }
}

impl fmt::Display for Files {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} files, beside find -delete, whose memory is not counted", self.0)
    }
}
