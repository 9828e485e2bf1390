//! LCS: the longest common subsequence of two strings.
//!
//! The usual table of lengths is filled a row at a time, and only one bit of each cell is kept: the way back. Where
//! there are several longest subsequences, ties break as in Redis.

use crate::command::Args;
use crate::error::{Error, Result};
use crate::resp::Reply;
use crate::store::Txn;
use crate::types::string;

/// Bytes of the subsequence that are adjacent in both strings.
struct Run {
    in_a: usize,
    in_b: usize,
    len: usize,
}

/// The runs of a longest common subsequence, last first.
fn common_runs(a: &[u8], b: &[u8]) -> Vec<Run> {
    // A set bit says that dropping a byte of `a` keeps more than dropping one of `b`.
    let mut drop_a = vec![0_u8; (a.len() * b.len()).div_ceil(8)];
    let mut row = vec![0_u32; b.len()];
    for (i, byte) in a.iter().enumerate() {
        let (mut diagonal, mut left) = (0, 0);
        for (j, (above, other)) in row.iter_mut().zip(b).enumerate() {
            let cell = i * b.len() + j;
            drop_a[cell / 8] |= u8::from(*above > left) << (cell % 8);
            left = if byte == other { diagonal + 1 } else { left.max(*above) };
            diagonal = std::mem::replace(above, left);
        }
    }
    let (mut runs, mut i, mut j) = (Vec::new(), a.len(), b.len());
    while i > 0 && j > 0 {
        let len = a[..i].iter().rev().zip(b[..j].iter().rev()).take_while(|(x, y)| x == y).count();
        let cell = (i - 1) * b.len() + j - 1;
        if len > 0 {
            (i, j) = (i - len, j - len);
            runs.push(Run { in_a: i, in_b: j, len });
        } else if drop_a[cell / 8] >> (cell % 8) & 1 == 1 {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}

pub fn lcs(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let open = |key| string::read(txn, key).map_err(|_| Error::err("The specified keys must contain string values"));
    let (a, b) = (open(args.bytes()?)?.unwrap_or_default(), open(args.bytes()?)?.unwrap_or_default());
    let (mut wants_len, mut wants_runs, mut with_lens, mut min_len) = (false, false, false, 0);
    while let Some(option) = args.keyword() {
        match &*option {
            b"len" => wants_len = true,
            b"idx" => wants_runs = true,
            b"withmatchlen" => with_lens = true,
            b"minmatchlen" => min_len = args.integer()?.max(0) as usize,
            _ => return Err(Error::Syntax),
        }
    }
    if wants_len && wants_runs {
        return Err(Error::err("If you want both the length and indexes, please just use IDX."));
    }
    // Redis's limit, on a table of four bytes a cell. Here it mostly bounds the time.
    if (a.len() + 1).saturating_mul(b.len() + 1) > txn.max_string() / 4 {
        return Err(Error::err("Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len"));
    }
    let mut runs = common_runs(&a, &b);
    let len = runs.iter().map(|run| run.len).sum();
    if wants_runs {
        runs.retain(|run| run.len >= min_len);
        out.map(2);
        out.bulk("matches");
        out.array(runs.len());
        runs.iter().for_each(|run| write_run(run, with_lens, out));
        out.bulk("len");
    }
    if wants_runs || wants_len {
        out.count(len);
    } else {
        out.bulk(runs.iter().rev().flat_map(|run| &a[run.in_a..][..run.len]).copied().collect::<Vec<_>>());
    }
    Ok(())
}

fn write_run(run: &Run, with_len: bool, out: &mut Reply) {
    out.array(2 + usize::from(with_len));
    for start in [run.in_a, run.in_b] {
        out.array(2);
        out.count(start);
        out.count(start + run.len - 1);
    }
    if with_len {
        out.count(run.len);
    }
}
