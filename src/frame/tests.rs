//! Finishing, recognising and merging offloaded frames, held against frames that are built one by one.

use fastrand::Rng;

use super::finish::Segments;
use super::merge::merge;
use super::samples::*;
use super::{Frame, Offload, OffloadSet, PortId, detect, fuzzing};

const DEVICE: OffloadSet = OffloadSet::TCP.with(OffloadSet::UDP);

fn offload([checksum_start, checksum_offset, kind, segment_size]: Request) -> Offload {
    Offload {
        checksum_start,
        checksum_offset,
        segment_size,
        kind,
    }
}

fn plain(ip: Layer, protocol: u8) -> Shape {
    Shape {
        addresses: [[2; 6], [4; 6]],
        layers: vec![ip],
        protocol,
    }
}

fn noise(random: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    random.fill(&mut bytes);
    bytes
}

fn random_part<'a>(random: &mut Rng, payload: &'a [u8]) -> Part<'a> {
    Part {
        identification: u16::MAX - random.u16(..9),
        sequence: u32::MAX - random.u32(..9000),
        flags: ACK | random.u8(..) & (PSH | FIN | CWR),
        payload,
    }
}

fn pieces(data: &[u8], offload: Offload, device: OffloadSet) -> Vec<(Vec<u8>, Offload)> {
    let segments = Segments::for_device(data, offload, device).expect("the offload is refused");
    let write = |segment| {
        let mut out = vec![0; segments.len_of(segment)];
        segments.write(segment, &mut out);
        (out, segments.offload_of(segment))
    };
    (0..segments.count()).map(write).collect()
}

fn finish(data: &[u8], offload: Offload) -> Vec<Vec<u8>> {
    pieces(data, offload, OffloadSet::default())
        .into_iter()
        .map(|(data, _)| data)
        .collect()
}

/// The segments that a sender with no offloads would make.
fn one_by_one(shape: &Shape, whole: Part<'_>, size: usize) -> Vec<Vec<u8>> {
    let last = (whole.payload.len() - 1) / size;
    let build = |(index, payload)| {
        let cleared = if index > 0 { CWR } else { 0 } | if index < last { PSH | FIN } else { 0 };
        shape.finished(Part {
            identification: whole.identification.wrapping_add(index as u16),
            sequence: whole.sequence.wrapping_add((index * size) as u32),
            flags: whole.flags & !cleared,
            payload,
        })
    };
    whole.payload.chunks(size).enumerate().map(build).collect()
}

fn reassembled(segments: &[Vec<u8>], first_sequence: u32) -> Vec<u8> {
    let mut stream = Vec::new();
    for (protocol, part) in segments.iter().map(|segment| receive(segment)) {
        assert!(
            protocol != TCP || part.sequence == first_sequence.wrapping_add(stream.len() as u32)
        );
        stream.extend(part.payload);
    }
    stream
}

#[test]
fn segments_equal_frames_built_one_by_one_and_reassemble_to_the_payload() {
    let mut random = Rng::with_seed(1);
    for round in 0..3000 {
        let (shape, size) = (
            random_shape(&mut random, [TCP, UDP][round % 2]),
            random.usize(20..1500),
        );
        let len = random.usize(1..6 * size);
        let payload = noise(&mut random, len);
        let part = random_part(&mut random, &payload);
        let (frame, request) = shape.unfinished(part, size);
        let segments = finish(&frame, offload(request).checked(&frame, frame.len()));
        assert!(
            reassembled(&segments, part.sequence) == payload,
            "{shape:?}"
        );
        assert!(segments == one_by_one(&shape, part, size), "{shape:?}");
    }
}

#[test]
fn a_device_is_left_only_plain_tcp_and_udp() {
    let (mut random, mut left) = (Rng::with_seed(2), 0);
    for round in 0..3000 {
        let shape = random_shape(&mut random, [TCP, UDP, SCTP][round % 3]);
        let part = random_part(&mut random, &[7; 300]);
        let (frame, request) = shape.unfinished(part, [100, 300][round % 2]);
        let untagged = shape
            .layers
            .iter()
            .filter(|layer| !matches!(layer, Layer::Tag(_)));
        let is_plain = untagged.count() == 1 && shape.protocol != SCTP;
        let checked = offload(request).checked(&frame, frame.len());
        assert_eq!(DEVICE.covers(checked), is_plain, "{shape:?}");
        assert!(
            is_plain
                || pieces(&frame, checked, DEVICE)
                    .iter()
                    .all(|(_, left)| left.is_finished())
        );
        left += usize::from(is_plain);
    }
    assert!(left > 300);
}

#[test]
fn a_merged_frame_that_asks_for_no_checksum_is_cut_or_given_a_request() {
    let mut random = Rng::with_seed(3);
    for round in 0..500 {
        let protocol = [TCP, UDP][round % 2];
        let shape = random_shape(&mut random, protocol);
        // Without a checksum's start, the kernel means the outermost UDP.
        if protocol == UDP
            && shape
                .layers
                .iter()
                .any(|layer| matches!(layer, Layer::Vxlan { .. } | Layer::Geneve))
        {
            continue;
        }
        let payload = noise(&mut random, 2500);
        let part = random_part(&mut random, &payload);
        let (frame, [.., kind, size]) = (shape.finished(part), shape.unfinished(part, 1000).1);
        let merged = offload([0, 0, kind, size]).checked(&frame, frame.len());
        assert!(!DEVICE.covers(merged));
        let pieces = pieces(&frame, merged, DEVICE);
        let segments = pieces.iter().flat_map(|(piece, left)| finish(piece, *left));
        assert!(segments.eq(one_by_one(&shape, part, 1000)), "{shape:?}");
    }
}

#[test]
fn big_tcp_is_divided_into_frames_that_a_device_takes() {
    let mut random = Rng::with_seed(4);
    let payload = noise(&mut random, 196_000);
    for (ip, has_jumbo_header) in [
        (Layer::Ipv4, false),
        (Layer::Ipv6, false),
        (Layer::Ipv6, true),
    ] {
        let (shape, part) = (plain(ip, TCP), random_part(&mut random, &payload));
        let (mut frame, mut request) = shape.unfinished(part, 1428);
        if has_jumbo_header {
            let len = (frame.len() as u32 - 46).to_be_bytes();
            frame.splice(54..54, [[TCP, 0, 0xc2, 4], len].concat());
            (frame[20], request[0]) = (0, request[0] + 8);
        }
        let big = offload(request).checked(&frame, frame.len());
        let wanted = one_by_one(&shape, part, 1428);
        assert!(!DEVICE.covers(big) && finish(&frame, big) == wanted);
        let pieces = pieces(&frame, big, DEVICE);
        assert_eq!(pieces.len(), 4);
        for (piece, left) in &pieces {
            assert!(DEVICE.covers(left.checked(piece, piece.len())));
            let mut summed = piece.clone();
            sum_as_a_device(
                &mut summed,
                left.checksum_start.into(),
                left.checksum_offset.into(),
            );
            receive(&summed);
        }
        assert!(
            pieces
                .iter()
                .flat_map(|(piece, left)| finish(piece, *left))
                .eq(wanted)
        );
    }
}

#[test]
fn a_partial_checksum_is_recognised_and_finished_and_a_finished_one_is_kept() {
    let mut random = Rng::with_seed(5);
    for round in 0..3000 {
        let shape = random_shape(&mut random, [TCP, UDP, SCTP][round % 3]);
        let payload = noise(&mut random, 1 + round % 50);
        let part = random_part(&mut random, &payload);
        let (whole, (partial, request)) = ([shape.finished(part)], shape.unfinished(part, 1000));
        let found = detect::partial(&partial);
        assert_eq!(
            found,
            offload(request).checked(&partial, partial.len()),
            "{shape:?}"
        );
        assert_eq!(finish(&partial, found), whole, "{shape:?}");
        assert_eq!(finish(&whole[0], detect::partial(&whole[0])), whole);
    }
}

#[test]
fn no_finished_checksum_is_changed_whatever_its_value_and_padding() {
    let (shape, mut mistaken) = (plain(Layer::Ipv4, UDP), 0);
    for word in 0..=u16::MAX {
        for padding in [0, 0xaa] {
            let mut frame = shape.finished(Part {
                payload: &word.to_be_bytes(),
                ..Part::default()
            });
            frame.resize(60, padding);
            let found = detect::partial(&frame);
            mistaken += usize::from(!found.is_finished());
            assert_eq!(finish(&frame, found), [frame]);
        }
    }
    assert!(mistaken > 0);
}

#[test]
fn a_datagram_that_merely_holds_a_partial_packet_is_left_alone() {
    let inner = plain(Layer::Ipv4, TCP).unfinished(Part::default(), 1000).0;
    let frame = plain(Layer::Ipv4, UDP).finished(Part {
        payload: &inner,
        ..Part::default()
    });
    assert!(detect::partial(&frame).is_finished());
}

#[test]
fn tcp_of_an_unknown_size_is_cut_to_each_smaller_mtu() {
    let (shape, payload) = (plain(Layer::Ipv6, TCP), [7; 3000]);
    let (frame, request) = shape.unfinished(
        Part {
            payload: &payload,
            ..Part::default()
        },
        1000,
    );
    let guessed = detect::unsegmented(&frame, None, 1500);
    assert_eq!(finish(&frame, guessed)[0].len(), 1444);
    assert_eq!(
        finish(&frame, guessed.fitted(&frame, 1280).unwrap())[0].len(),
        1294
    );
    assert_eq!(
        [
            guessed.fitted(&frame, 9000),
            offload(request).fitted(&frame, 500)
        ],
        [None; 2]
    );
}

#[test]
fn merged_frames_cut_back_into_the_same_segments_damaged_or_not() {
    let (mut random, mut room, mut saved) = (Rng::with_seed(6), vec![0; 70_000], 0);
    for round in 0..2000 {
        let (shape, size) = (random_shape(&mut random, TCP), random.usize(20..1500));
        let len = random.usize(1..if round % 20 == 0 { 64 } else { 8 } * size);
        let payload = noise(&mut random, len);
        let mut segments = one_by_one(&shape, random_part(&mut random, &payload), size);
        let victim = random.usize(..segments.len());
        match round % 4 {
            0 => segments[victim][random.usize(..70)] ^= 1 << random.u8(..8),
            1 => _ = segments.remove(victim),
            _ => {}
        }
        let frames: Vec<_> = segments
            .iter()
            .map(|data| Frame::new(data, 0, PortId(0)))
            .collect();
        let (mut rest, mut restored) = (&frames[..], Vec::new());
        while let Some(first) = rest.first() {
            let merged = merge(rest, &mut room);
            match &merged {
                Some(merged) => restored.extend(finish(&room[..merged.len], merged.offload)),
                None => restored.push(first.data.to_vec()),
            }
            let taken = merged.map_or(1, |merged| merged.frames);
            (rest, saved) = (&rest[taken..], saved + taken - 1);
        }
        assert!(restored == segments, "round {round}: {shape:?}");
    }
    assert!(saved > 1000, "{saved}");
}

#[test]
fn no_frame_or_offload_causes_a_panic() {
    let (mut random, mut cut) = (Rng::with_seed(7), 0);
    for seed in fuzzing::seeds() {
        for _ in 0..1000 {
            let mut input = seed.clone();
            for _ in 0..random.u8(..4) {
                input[random.usize(..seed.len() - 90)] =
                    [0, 0xff, random.u8(..)][random.usize(..3)];
            }
            input.truncate(random.usize(..4 * seed.len()));
            cut += fuzzing::run(&input);
        }
    }
    assert!(cut > 50_000, "{cut}");
}
