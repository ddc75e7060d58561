//! Work that waits for a dead zone must not keep out other work.

use rootsentry_resolver::Options;
use rootsentry_sim::{Pending, Simulation};

use crate::{DEADLINE, SECOND, assert_answered, assert_failed};

const ZONES: &str = "zone dead. unsigned servers=4
                     zone healthy. unsigned
                     set *.healthy. 60 A 192.0.2.1
                     ask first.healthy. A";

/// The table of waiting questions gets a quarter of the descriptors.
fn with_table(scenario: &str, size: usize) -> Simulation {
    let mut options = Options::default();
    options.descriptors = Some(4 * size);
    Simulation::with_options(scenario, options)
}

#[test]
fn a_flood_for_a_dead_zone_leaves_a_healthy_one_served() {
    const FLOODERS: u8 = 100;
    let sim = Simulation::new(&format!("{ZONES}\nservers dead. dead\nservers healthy. delay=30"));
    let mut flood = Vec::new();
    let mut healthy = Vec::new();
    // 2,000 names a second, for 15 seconds.
    for round in 0..300 {
        for client in 0..FLOODERS {
            flood.push(sim.send(client, &format!("n{round}-{client}.dead. A")));
        }
        if round % 5 == 0 {
            // From one of the flooders, so that only the zone tells this query apart.
            healthy.push(sim.send(0, &format!("n{round}.healthy. A")));
        }
        sim.wait(SECOND / 20);
    }
    for query in healthy {
        assert_answered(&sim.receive(query), SECOND);
    }
    for query in flood {
        assert_failed(&sim.receive(query), DEADLINE);
    }
}

#[test]
fn duplicates_of_a_question_cause_no_more_upstream_queries() {
    let upstream_queries = |clients: u8| {
        let sim = with_table(&format!("{ZONES}\nservers healthy. delay=2000"), 16);
        let ask = |client| {
            sim.wait(SECOND / 200);
            sim.send(client, "b.healthy. A")
        };
        let queries: Vec<Pending> = (0..clients).map(ask).collect();
        for query in queries {
            assert_answered(&sim.receive(query), 3 * SECOND);
        }
        sim.upstream_queries()
    };
    assert_eq!(upstream_queries(200), upstream_queries(1));
}

#[test]
fn a_full_table_sheds_hopeless_work_and_serves_the_rest() {
    assert_full_table_is_fair("");
}

#[test]
fn a_full_table_sheds_hopeless_work_when_forwarding_too() {
    assert_full_table_is_fair("forward");
}

fn assert_full_table_is_fair(mode: &str) {
    const TABLE_SIZE: usize = 64;
    const FLOODER: u8 = 1;
    let sim = with_table(&format!("{mode}\n{ZONES}\nservers dead. dead"), TABLE_SIZE);
    let flood: Vec<Pending> =
        (0..4 * TABLE_SIZE).map(|n| sim.send(FLOODER, &format!("n{n}.dead. A"))).collect();
    sim.wait(SECOND);
    assert_answered(&sim.ask("b.healthy. A"), SECOND);
    assert_answered(&sim.receive(sim.send(FLOODER, "c.healthy. A")), SECOND);

    let mut kept = 0;
    for query in flood {
        let reply = sim.receive(query);
        assert_failed(&reply, DEADLINE);
        kept += usize::from(reply.took > 2 * SECOND);
    }
    assert!(kept <= TABLE_SIZE, "{kept} queries waited in a table of {TABLE_SIZE}");
}
