//! Finding the places in an area: GEOSEARCH, and the older GEORADIUS forms that spell the same search differently.

use super::grid::{Point, Shape};
use super::{locate, parse_point, parse_unit, write_distance, write_point};
use crate::command::data::batch::Batch;
use crate::command::{Args, flag};
use crate::error::{Error, Result};
use crate::resp::Reply;
use crate::store::{Event, Txn};
use crate::types::zset::{self, Order, Zset};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Radius,
    Search,
}

#[derive(Clone, Copy)]
enum Centre {
    Member(Point),
    Coordinates(Point),
}

#[derive(Default)]
struct Search<'a> {
    centre: Option<Centre>,
    /// With the unit of distances, in metres.
    shape: Option<(Shape, f64)>,
    farthest_first: Option<bool>,
    count: Option<usize>,
    /// Stop at the first `count` places found, which need not be the nearest.
    any: bool,
    with_distance: bool,
    with_score: bool,
    with_point: bool,
    target: Option<&'a [u8]>,
    store_distance: bool,
}

struct Hit<'t> {
    member: &'t [u8],
    score: f64,
    distance: f64,
}

/// Reads a member's name. Where the key is absent any centre will do, since nothing is found.
fn parse_member(args: &mut Args, places: Option<Zset>) -> Result<Centre> {
    let point = locate(places, args.bytes()?).or(places.is_none().then(Point::default));
    point.map(Centre::Member).ok_or_else(|| Error::err("could not decode requested zset member"))
}

fn parse_length(args: &mut Args, name: &str) -> Result<f64> {
    args.float().map_err(|_| Error::err(format_args!("need numeric {name}")))
}

fn parse_circle(args: &mut Args) -> Result<(Shape, f64)> {
    let radius = parse_length(args, "radius")?;
    if radius < 0.0 {
        return Err(Error::err("radius cannot be negative"));
    }
    parse_unit(args).map(|unit| (Shape::Circle { radius: radius * unit }, unit))
}

fn parse_box(args: &mut Args) -> Result<(Shape, f64)> {
    let (width, height) = (parse_length(args, "width")?, parse_length(args, "height")?);
    if width < 0.0 || height < 0.0 {
        return Err(Error::err("height or width cannot be negative"));
    }
    parse_unit(args).map(|unit| (Shape::Box { width: width * unit, height: height * unit }, unit))
}

impl<'a> Search<'a> {
    fn parse_options(&mut self, args: &mut Args<'a>, places: Option<Zset>, form: Form) -> Result<()> {
        let (writes, searches) = (args.spec().has(flag::WRITE), form == Form::Search);
        while let Some(option) = args.keyword() {
            let (centre, shape) = (self.centre, self.shape.map(|(shape, _)| shape));
            match (&*option, args.len()) {
                (b"withdist", _) => self.with_distance = true,
                (b"withhash", _) => self.with_score = true,
                (b"withcoord", _) => self.with_point = true,
                (b"any", _) => self.any = true,
                (b"asc", _) => self.farthest_first = Some(false),
                (b"desc", _) => self.farthest_first = Some(true),
                (b"count", 1..) => match usize::try_from(args.integer()?) {
                    Ok(count @ 1..) => self.count = Some(count),
                    _ => return Err(Error::err("COUNT must be > 0")),
                },
                (b"storedist", _) if writes && searches => self.store_distance = true,
                (b"store" | b"storedist", 1..) if writes && !searches => {
                    (self.target, self.store_distance) = (args.next(), *option == *b"storedist");
                }
                (b"frommember", 1..) if searches && !matches!(centre, Some(Centre::Coordinates(_))) => {
                    self.centre = Some(parse_member(args, places)?);
                }
                (b"fromlonlat", 2..) if searches && !matches!(centre, Some(Centre::Member(_))) => {
                    self.centre = Some(Centre::Coordinates(parse_point(args)?));
                }
                (b"byradius", 2..) if searches && !matches!(shape, Some(Shape::Box { .. })) => {
                    self.shape = Some(parse_circle(args)?);
                }
                (b"bybox", 3..) if searches && !matches!(shape, Some(Shape::Circle { .. })) => {
                    self.shape = Some(parse_box(args)?);
                }
                _ => return Err(Error::Syntax),
            }
        }
        if self.target.is_some() && (self.with_distance || self.with_score || self.with_point) {
            let what = if searches { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            return Err(Error::err(format_args!(
                "{what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )));
        }
        Ok(())
    }

    fn find<'t>(&self, args: &Args, places: Option<Zset<'t>>) -> Result<Vec<Hit<'t>>> {
        let lacks = |choice| Error::err(format_args!("exactly one of {choice} can be specified for {}", args.called()));
        let (Centre::Member(centre) | Centre::Coordinates(centre)) =
            self.centre.ok_or_else(|| lacks("FROMMEMBER or FROMLONLAT"))?;
        let (shape, unit) = self.shape.ok_or_else(|| lacks("BYRADIUS and BYBOX"))?;
        if self.any && self.count.is_none() {
            return Err(Error::err("the ANY argument requires COUNT argument"));
        }
        let Some(places) = places else { return Ok(Vec::new()) };

        let rank = |score| places.count_below(score);
        let near = shape
            .cover(centre)
            .into_iter()
            .flat_map(|scores| places.range(rank(scores.start)..rank(scores.end), Order::LowestFirst));
        let hit = |(member, score)| {
            Some(Hit { member, score, distance: shape.reach(centre, Point::from_score(score))? / unit })
        };
        let count = self.count.unwrap_or(usize::MAX);
        let mut hits: Vec<_> = near.filter_map(hit).take(if self.any { count } else { usize::MAX }).collect();
        match self.farthest_first.or((self.count.is_some() && !self.any).then_some(false)) {
            Some(false) => hits.sort_by(|a, b| a.distance.total_cmp(&b.distance)),
            Some(true) => hits.sort_by(|a, b| b.distance.total_cmp(&a.distance)),
            None => {}
        }
        hits.truncate(count);
        Ok(hits)
    }

    /// Reads the options, and lists or stores the places of `key` that the search finds.
    fn run(mut self, key: &[u8], form: Form, args: &mut Args<'a>, txn: &mut Txn, out: &mut Reply) -> Result<()> {
        let places = zset::read(txn, key)?;
        self.parse_options(args, places, form)?;
        let hits = self.find(args, places)?;
        if let Some(target) = self.target {
            let scored =
                hits.iter().map(|hit| (hit.member, if self.store_distance { hit.distance } else { hit.score }));
            let event = if form == Form::Search { Event::GeoSearchStore } else { Event::GeoRadiusStore };
            out.count(scored.collect::<Batch<f64>>().store(txn, target, &[], event)?);
        } else {
            out.array(hits.len());
            hits.iter().for_each(|hit| self.write(hit, out));
        }
        Ok(())
    }

    fn write(&self, hit: &Hit, out: &mut Reply) {
        let details = usize::from(self.with_distance) + usize::from(self.with_score) + usize::from(self.with_point);
        if details > 0 {
            out.array(1 + details);
        }
        out.bulk(hit.member);
        if self.with_distance {
            write_distance(hit.distance, out);
        }
        if self.with_score {
            out.integer(hit.score as i64);
        }
        if self.with_point {
            write_point(Point::from_score(hit.score), out);
        }
    }
}

pub fn geosearch(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    Search::default().run(args.bytes()?, Form::Search, args, txn, out)
}

pub fn geosearchstore(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    Search { target: args.next(), ..Search::default() }.run(args.bytes()?, Form::Search, args, txn, out)
}

pub fn georadius(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let key = args.bytes()?;
    // A wrong type is reported before a bad number.
    zset::read(txn, key)?;
    let (centre, shape) = (Some(Centre::Coordinates(parse_point(args)?)), Some(parse_circle(args)?));
    Search { centre, shape, ..Search::default() }.run(key, Form::Radius, args, txn, out)
}

pub fn georadiusbymember(args: &mut Args, txn: &mut Txn, out: &mut Reply) -> Result<()> {
    let key = args.bytes()?;
    let places = zset::read(txn, key)?;
    let centre = Some(parse_member(args, places)?);
    // Without the key, Redis does not look at the radius or its unit.
    let shape = match places {
        Some(_) => Some(parse_circle(args)?),
        None => args.several(2).map(|_| (Shape::Circle { radius: 0.0 }, 1.0)),
    };
    Search { centre, shape, ..Search::default() }.run(key, Form::Radius, args, txn, out)
}
