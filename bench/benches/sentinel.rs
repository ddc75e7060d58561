//! The matcher, the verdict and the rewrite, on their own.

use std::hint::black_box;

use criterion::{BatchSize, Criterion, criterion_group, criterion_main};
use rootsentry_lab::Ask;
use rootsentry_lab::frames::Route;
use rootsentry_sentinel::dns::{AD, QR};
use rootsentry_sentinel::{Dialects, Label, Reason, Response, TagSet, filter_frame};

fn sentinel(criterion: &mut Criterion) {
    let label = b"Root-Key-Sentinel-Not-TA-20326";
    criterion
        .bench_function("match a sentinel label", |b| b.iter(|| Label::parse(black_box(label))));
    criterion
        .bench_function("reject an ordinary label", |b| b.iter(|| Label::parse(black_box(b"www"))));

    let trusted = TagSet::from_iter([20326]);
    let label = Label::parse(label).expect("a sentinel label");
    let response = Response { label, flags: QR | AD, qtype: 1, secure: true };
    criterion.bench_function("verdict", |b| {
        b.iter(|| {
            let response = black_box(&response);
            Dialects::RFC_8509.verdict(response, trusted.contains(response.label.key_tag))
        });
    });

    let ask = Ask::sentinel("not", 20326, "example.").ad();
    let frame = Route::default().response(&rootsentry_lab::mock_answer(&ask.edns(1232).wire()));
    let rewrite = |frame: &mut Vec<u8>| filter_frame(frame, Dialects::RFC_8509, &trusted);
    assert_eq!(rewrite(&mut frame.clone()).reason, Reason::NotTaServFail);
    criterion.bench_function("rewrite a frame", |b| {
        b.iter_batched_ref(|| frame.clone(), rewrite, BatchSize::SmallInput);
    });
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .warm_up_time(std::time::Duration::from_millis(500))
        .measurement_time(std::time::Duration::from_secs(2));
    targets = sentinel
}
criterion_main!(benches);
