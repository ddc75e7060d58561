//! The real eBPF programs, run on single frames through BPF_PROG_TEST_RUN.

use std::time::Duration;

use aya::programs::{TestRun, TestRunOptions};
use rootsentry_datapath::{Counters, Programs, Verdicts, XdpSocket};
use rootsentry_sentinel::{Dialects, TagSet};

use crate::{Namespace, SERVERS};

pub struct Rig {
    pub programs: Programs,
    /// The programs do nothing unless a socket shows that their daemon exists.
    _socket: XdpSocket,
    _namespace: Namespace,
}

pub struct Ran {
    pub action: u32,
    pub frame: Vec<u8>,
    pub duration: Duration,
}

impl Rig {
    pub fn new(dialects: Dialects, trusted: &TagSet) -> Self {
        let namespace = Namespace::create();
        let socket = namespace.enter(|| XdpSocket::bind(1, 0, 64)).unwrap();
        let mut programs = Programs::load(53, None, false).unwrap();
        programs.register(0, &socket).unwrap();
        programs.set_addresses(&SERVERS).unwrap();
        let shared = programs.shared();
        shared.mirror(Verdicts { dialects, trusted });
        shared.beat(Duration::from_secs(3600));
        shared.accepting.set(1);
        shared.host_end.set(1000);
        shared.worker_end.set(1001);
        Self { programs, _socket: socket, _namespace: namespace }
    }

    pub fn xdp(&mut self, name: &str, frame: &[u8], repeat: u32) -> Ran {
        Self::run(self.programs.xdp(name).unwrap(), frame, repeat)
    }

    pub fn tc(&mut self, name: &str, frame: &[u8], repeat: u32) -> Ran {
        Self::run(self.programs.classifier(name).unwrap(), frame, repeat)
    }

    pub fn counters(&self) -> Counters {
        let mut counters = Counters::default();
        self.programs.add_counters(&mut counters);
        counters
    }

    pub fn run<P>(program: &P, frame: &[u8], repeat: u32) -> Ran
    where
        P: for<'a> TestRun<Opts<'a> = TestRunOptions<'a>, Result = aya::programs::TestRunResult>,
    {
        let mut out = vec![0; 4096];
        let (data_in, data_out) = (Some(frame), Some(&mut out[..]));
        let result =
            program.test_run(TestRunOptions { data_in, data_out, repeat, ..Default::default() });
        let result = result.unwrap();
        out.truncate(result.data_size_out as usize);
        Ran { action: result.return_value, frame: out, duration: result.duration }
    }
}
