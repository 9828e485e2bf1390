//! Places: members of a sorted set whose scores are positions. They conflict as any other members do.

mod grid;
mod search;

use std::io::Write;

use grid::Point;
pub use search::{georadius, georadiusbymember, geosearch, geosearchstore};

use super::zset::AddOptions;
use crate::command::Args;
use crate::error::{Error, Result};
use crate::number::LongDouble;
use crate::resp::Reply;
use crate::store::Txn;
use crate::types::zset::{self, Zset};

fn parse_point(args: &mut Args) -> Result<Point> {
    let point @ Point { longitude, latitude } = Point { longitude: args.float()?, latitude: args.float()? };
    if !point.is_on_map() {
        return Err(Error::err(format_args!("invalid longitude,latitude pair {longitude:.6},{latitude:.6}")));
    }
    Ok(point)
}

/// Reads a unit, as its length in metres.
fn parse_unit(args: &mut Args) -> Result<f64> {
    match args.keyword().as_deref() {
        Some(b"m") => Ok(1.0),
        Some(b"km") => Ok(1000.0),
        Some(b"ft") => Ok(0.3048),
        Some(b"mi") => Ok(1609.34),
        _ => Err(Error::err("unsupported unit provided. please use M, KM, FT, MI")),
    }
}

fn locate(places: Option<Zset>, member: &[u8]) -> Option<Point> {
    places?.score(member).map(Point::from_score)
}

fn write_point(point: Point, out: &mut Reply) {
    out.array(2);
    for degrees in [point.longitude, point.latitude] {
        out.double_with(|text| LongDouble::from_f64(degrees).write(text));
    }
}

/// Writes four decimal places, rounded after scaling as in Redis.
fn write_distance(distance: f64, out: &mut Reply) {
    let scaled = (distance * 10_000.0).round_ties_even() as u64;
    out.bulk_with(|text| drop(write!(text, "{}.{:04}", scaled / 10_000, scaled % 10_000)));
}

pub fn geoadd(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, mut options) = (args.bytes()?, AddOptions::default());
    loop {
        match () {
            () if args.flag("nx") => options.nx = true,
            () if args.flag("xx") => options.xx = true,
            () if args.flag("ch") => options.ch = true,
            () => break,
        }
    }
    if args.is_done() || !args.len().is_multiple_of(3) || (options.nx && options.xx) {
        return Err(Error::Syntax);
    }
    let mut members = smallvec::SmallVec::<[_; 8]>::new();
    while !args.is_done() {
        let score = parse_point(args)?.score();
        members.push((args.bytes()?, score));
    }
    options.add(txn, key, &members).map(|count| out.count(count))
}

pub fn geopos(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let places = zset::read(txn, args.bytes()?)?;
    out.array(args.len());
    for member in args {
        match locate(places, member) {
            Some(point) => write_point(point, out),
            None => out.null_array(),
        }
    }
    Ok(())
}

pub fn geohash(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let places = zset::read(txn, args.bytes()?)?;
    out.array(args.len());
    args.for_each(|member| out.bulk_or_null(locate(places, member).map(Point::geohash)));
    Ok(())
}

pub fn geodist(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let (key, from, to) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let unit = if args.len() == 1 { parse_unit(args)? } else { 1.0 };
    args.end()?;
    let places = zset::read(txn, key)?;
    match locate(places, from).zip(locate(places, to)) {
        Some((from, to)) => write_distance(from.distance(to) / unit, out),
        None => out.null(),
    }
    Ok(())
}
