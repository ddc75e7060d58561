//! How fast the probe, the measurement site and its report are.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use rootsentry_lab::{Ask, Client, Daemon, Internet, Lab, Run, Site, Visitor, Wiring, binary};
use rusqlite::Connection;
use serde_json::Value;

use crate::report::{Goal, Report};

const RESOLVERS: u32 = 1000;
const VISITORS: usize = 64;
const LOAD: Duration = Duration::from_secs(5);
const MOST_VISITS_EACH: usize = 20_000;

/// A month of visits through 5,000 resolver networks.
const A_MILLION_VISITS: &str = "
    BEGIN; DELETE FROM resolvers; DELETE FROM visits;
    WITH RECURSIVE numbers(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM numbers WHERE n < 999999)
    INSERT INTO visits (id, started, network, origin, current_key, new_key, outcome)
    SELECT printf('%032x', n), 1790000000 + n * 5 / 2, '192.0.2.0/24', 'https://site' || (n % 7), 1, 2,
           CASE n % 11 WHEN 0 THEN NULL WHEN 1 THEN 'impacted' WHEN 2 THEN 'indeterminate'
                ELSE 'not-impacted' END
    FROM numbers;
    INSERT INTO resolvers
    SELECT id, printf('10.%d.%d.1', abs(random()) % 20, abs(random()) % 250) FROM visits;
    COMMIT";

pub(crate) fn measure(report: &mut Report) -> Result<()> {
    eprintln!("the probe, the site and the report");
    crate::harness::unpin()?;
    let lab = Lab::new(Wiring::default());
    let seconds = probe(&lab)?;
    report.goals.push(Goal::below("seconds to probe 1,000 resolvers", seconds, 10.0));
    let (rate, lost) = visits(&lab)?;
    report.goals.push(Goal::at_least("visits stored a second", rate, 2000.0));
    report.goals.push(Goal::below("acknowledged visits lost to kill -9", lost as f64, 1.0));

    database(&lab)?.execute_batch(A_MILLION_VISITS)?;
    let start = Instant::now();
    ensure!(Site::report(&lab, "")["total"]["visits"] == 1_000_000, "the report miscounted");
    let seconds = start.elapsed().as_secs_f64();
    report.goals.push(Goal::below("seconds to report on a million visits", seconds, 5.0));
    Ok(())
}

fn database(lab: &Lab) -> Result<Connection> {
    Ok(Connection::open(lab.path("measurement/visits.sqlite"))?)
}

/// One resolver answers on every address of a network.
fn probe(lab: &Lab) -> Result<f64> {
    let internet = Internet::standard(lab);
    lab.server.shell("ip route add local 10.0.0.0/16 dev lo");
    lab.client.shell("ip route add 10.0.0.0/16 via 192.0.2.53");
    let flags = "--allow 192.0.2.0/24 --root-hints root.hints --anchors root.ds --no-tracking";
    let _resolver = Daemon::start(lab, &format!("serve --listen 0.0.0.0:5300 {flags}"));
    let addresses = (1..=RESOLVERS).map(|n| format!("{}:5300\n", Ipv4Addr::from(0x0a00_0000 + n)));
    let list = lab.write("fleet", String::from_iter(addresses));

    let mut probe = lab.client.command(binary());
    probe.args([
        "probe",
        "--zone",
        "signed",
        "--csv",
        "--key-tag",
        &internet.root_key.tag.to_string(),
    ]);
    let start = Instant::now();
    let found = probe.arg("--from").arg(list).run();
    ensure!(
        found.matches(",Vnew,").count() == RESOLVERS as usize,
        "the probe misjudged a resolver"
    );
    Ok(start.elapsed().as_secs_f64())
}

/// Returns the rate, and how many acknowledged visits the database lacks after a kill in mid-load.
fn visits(lab: &Lab) -> Result<(f64, usize)> {
    Site::init(lab);
    let mut site = Site::serve(lab, "--rate-limit 100000000");
    let visit_until_killed = || {
        let (mut visitor, resolver) =
            (Visitor::new(&lab.client), Client::new(&lab.client, (Site::ADDRESS, 53)));
        let visit = || {
            let visit: Value = visitor.start().ok()?;
            let name = visit["names"]["bogus"].as_str()?;
            resolver.try_exchange(&Ask::new(name).wire(), Duration::from_secs(1))?;
            let id = name.split('.').next()?.to_owned();
            (visitor.finish(&visit, "ASSA").ok()? == 200).then_some(id)
        };
        std::iter::from_fn(visit).take(MOST_VISITS_EACH).collect::<Vec<String>>()
    };
    let start = Instant::now();
    let acknowledged: Vec<String> = std::thread::scope(|scope| {
        let visitors: Vec<_> = (0..VISITORS).map(|_| scope.spawn(visit_until_killed)).collect();
        std::thread::sleep(LOAD);
        site.signal(Signal::SIGKILL);
        visitors.into_iter().flat_map(|visitor| visitor.join().expect("a visitor failed")).collect()
    });
    let rate = acknowledged.len() as f64 / start.elapsed().min(LOAD).as_secs_f64();
    site.wait();

    let database = database(lab)?;
    let mut stored =
        database.prepare("SELECT 1 FROM visits WHERE id = ? AND outcome IS NOT NULL")?;
    Ok((rate, acknowledged.iter().filter(|id| stored.exists([id]) != Ok(true)).count()))
}
