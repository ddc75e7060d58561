//! `rootsentry measure` for the zone `survey.`, and a client for its site.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{IpAddr, Ipv4Addr, TcpStream};
use std::process::Command;
use std::time::Duration;

use serde_json::{Value, json};

use crate::{Daemon, Lab, Namespace, Process, Run};

pub struct Site;

impl Site {
    pub const ADDRESS: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 80));

    /// Makes the lab's `measurement` directory, and returns the records for the root.
    pub fn init(lab: &Lab) -> String {
        lab.add_address(Self::ADDRESS);
        Daemon::command(lab, &format!("measure init --zone survey --address {}", Self::ADDRESS))
            .run()
    }

    pub fn serve(lab: &Lab, flags: &str) -> Process {
        Self::spawn(lab, &mut Daemon::command(lab, &format!("measure serve {flags}")))
    }

    pub fn spawn(lab: &Lab, command: &mut Command) -> Process {
        // The machine's own resolv.conf is no part of the lab. Nothing listens here.
        if !command.get_args().any(|argument| argument == "--resolver") {
            command.args(["--resolver", "127.0.0.1:9"]);
        }
        let log = lab.directory("site").join("log");
        let mut process = Process::spawn(command, &log);
        process.wait_until("the site", || {
            std::fs::read_to_string(&log).unwrap().contains("DNS is on")
        });
        process
    }

    /// The report on the latest rollover.
    pub fn report(lab: &Lab, databases: &str) -> Value {
        let report = Daemon::command(lab, &format!("measure report --json {databases}")).run();
        serde_json::from_str::<Value>(&report).unwrap()["rollovers"][0].take()
    }
}

/// One connection to the site, kept alive.
pub struct Visitor {
    stream: BufReader<TcpStream>,
    pub origin: String,
}

impl Visitor {
    pub fn new(namespace: &Namespace) -> Self {
        let stream = namespace.enter(|| TcpStream::connect((Site::ADDRESS, 80))).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(15))).unwrap();
        Self { stream: BufReader::new(stream), origin: "http://survey".into() }
    }

    /// Returns the status and the body.
    pub fn post(&mut self, path: &str, body: &str) -> io::Result<(u16, String)> {
        let request = format!(
            "POST {path} HTTP/1.1\r\nHost: survey\r\nOrigin: {}\r\nContent-Length: {}\r\n\r\n{body}",
            self.origin,
            body.len()
        );
        self.stream.get_mut().write_all(request.as_bytes())?;
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if self.stream.read_line(&mut head)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        let after = |mark| head.split_once(mark).unwrap().1.split_whitespace().next().unwrap();
        let mut body = vec![0; after("content-length:").parse().unwrap()];
        self.stream.read_exact(&mut body)?;
        Ok((after(" ").parse().unwrap(), String::from_utf8(body).unwrap()))
    }

    pub fn start(&mut self) -> io::Result<Value> {
        let (status, body) = self.post("/visit", "")?;
        assert_eq!(status, 200, "{body}");
        Ok(serde_json::from_str(&body)?)
    }

    /// `fetches` has a letter each for the control, bogus, not-ta and is-ta names: A if it loaded,
    /// S if it failed, and T for a time-out. Returns the status.
    pub fn finish(&mut self, visit: &Value, fetches: &str) -> io::Result<u16> {
        let [control, bogus, not_ta, is_ta] = [0, 1, 2, 3].map(|at| match &fetches[at..=at] {
            "A" => "loaded",
            "S" => "failed",
            _ => "timeout",
        });
        let resources =
            json!({"control": control, "bogus": bogus, "not_ta": not_ta, "is_ta": is_ta});
        let result = json!({"ticket": visit["ticket"], "resources": resources});
        Ok(self.post("/result", &result.to_string())?.0)
    }

    pub fn visit(&mut self, fetches: &str) -> io::Result<Value> {
        let visit = self.start()?;
        assert_eq!(self.finish(&visit, fetches)?, 200);
        Ok(visit)
    }
}
