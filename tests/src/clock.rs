//! A wall clock for child processes that a test can set, through libfaketime.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::SystemTime;

use crate::{Lab, Run};

pub struct Clock(PathBuf);

impl Clock {
    pub fn new(lab: &Lab) -> Self {
        let clock = Self(lab.directory("clock").join("offset"));
        clock.set_days(0);
        clock
    }

    /// Puts the clock this far from the real one.
    pub fn set_days(&self, days: i64) {
        self.set_seconds(days * 86_400);
    }

    /// `date` is anything that date(1) reads, in UTC.
    pub fn set_date(&self, date: &str) {
        let then: i64 =
            Command::new("date").args(["-u", "+%s", "-d", date]).run().trim().parse().unwrap();
        self.set_seconds(then - SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64);
    }

    /// Puts the clock this many seconds from the real one.
    pub fn set_seconds(&self, seconds: i64) {
        let new = self.0.with_extension("new");
        fs::write(&new, format!("{seconds:+}\n")).unwrap();
        fs::rename(new, &self.0).unwrap();
    }

    pub fn govern<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        let library =
            format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
        assert!(
            fs::exists(&library).unwrap(),
            "CANNOT RUN: libfaketime is missing; use `cargo xtask test`"
        );
        command.env("LD_PRELOAD", library).env("FAKETIME_TIMESTAMP_FILE", &self.0);
        command.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1")
    }
}
