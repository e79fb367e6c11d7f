//! `GEOSEARCH`, `GEORADIUS` and their kin.

use super::geo::{distance_reply, location, location_reply, metres_in};
use super::prelude::*;
use crate::text::parse_integer;
use crate::{GeoSearch, Location, Place, SortedSet};

pub(super) const COMMANDS: &[Command] = &[
    Command::write("georadius", -6, |context, words| search(context, words, Form::Radius)),
    Command::read("georadius_ro", -6, |context, words| search(context, words, Form::Radius)),
    Command::write("georadiusbymember", -5, |context, words| search(context, words, Form::RadiusByMember)),
    Command::read("georadiusbymember_ro", -5, |context, words| search(context, words, Form::RadiusByMember)),
    Command::read("geosearch", -7, |context, words| search(context, words, Form::Search)),
    Command::write("geosearchstore", -8, |context, words| search(context, words, Form::SearchStore))
        .keys(1, 2, 1),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Radius,
    RadiusByMember,
    Search,
    SearchStore,
}

#[derive(Clone, Copy)]
enum Centre {
    Given(Location),
    /// A member's place, or none because the key is missing.
    Member(Option<Location>),
}

/// Lengths are in metres.
enum Area {
    Circle(f64),
    Rectangle(f64, f64),
    Polygon(Vec<Location>),
}

#[derive(Default)]
struct Request<'a> {
    centre: Option<Centre>,
    area: Option<Area>,
    /// The metres in the unit that the area was given in, if any.
    unit: Option<f64>,
    farthest_first: Option<bool>,
    count: Option<usize>,
    any: bool,
    with_distance: bool,
    with_score: bool,
    with_location: bool,
    destination: Option<&'a [u8]>,
    stores_distance: bool,
}

fn length(word: &[u8], name: &str) -> Outcome<f64> {
    float(word).map_err(|_| Refusal::new(format_args!("need numeric {name}")))
}

impl<'a> Request<'a> {
    fn take_location(&mut self, options: &mut Options<'_>) -> Outcome<()> {
        self.centre = Some(Centre::Given(location(options.value()?, options.value()?)?));
        Ok(())
    }

    fn take_member(&mut self, set: SortedSet<'_>, options: &mut Options<'_>) -> Outcome<()> {
        let member = options.value()?;
        let place = set.location(member);
        if place.is_none() && !set.is_empty() {
            return Err(Refusal::new(format_args!("member {} does not exist", shown(member))));
        }
        self.centre = Some(Centre::Member(place));
        Ok(())
    }

    fn take_radius(&mut self, options: &mut Options<'_>) -> Outcome<()> {
        let radius = length(options.value()?, "radius")?;
        require(radius >= 0.0, "radius cannot be negative")?;
        let unit = *self.unit.insert(metres_in(options.value()?)?);
        self.area = Some(Area::Circle(radius * unit));
        Ok(())
    }

    fn take_rectangle(&mut self, options: &mut Options<'_>) -> Outcome<()> {
        let width = length(options.value()?, "width")?;
        let height = length(options.value()?, "height")?;
        require(width >= 0.0 && height >= 0.0, "height or width cannot be negative")?;
        let unit = *self.unit.insert(metres_in(options.value()?)?);
        self.area = Some(Area::Rectangle(width * unit, height * unit));
        Ok(())
    }

    fn take_polygon(&mut self, options: &mut Options<'_>) -> Outcome<()> {
        let count =
            parse_integer(options.value()?).ok_or(Refusal::coded("ERR invalid number of vertices"))?;
        require(
            count >= 3 && size(count) <= options.rest.len() / 2,
            "GEOSEARCH BYPOLYGON must have at least 3 vertices",
        )?;
        let corners = (0..count).map(|_| location(options.value()?, options.value()?));
        self.area = Some(Area::Polygon(corners.collect::<Outcome<_>>()?));
        Ok(())
    }

    /// Takes an option by which `GEOSEARCH` gives its centre or area. Each may be repeated, but not mixed.
    fn take_geometry(&mut self, keyword: &str, set: SortedSet<'_>, options: &mut Options<'_>) -> Outcome<()> {
        match (keyword, self.centre, &self.area) {
            ("frommember" | "fromlonlat", _, Some(Area::Polygon(_))) => Err(SYNTAX),
            ("frommember", None | Some(Centre::Member(_)), _) => self.take_member(set, options),
            ("fromlonlat", None | Some(Centre::Given(_)), _) => self.take_location(options),
            ("byradius", _, None | Some(Area::Circle(_))) if options.has(2) => self.take_radius(options),
            ("bybox", _, None | Some(Area::Rectangle(..))) if options.has(3) => self.take_rectangle(options),
            ("bypolygon", None, None | Some(Area::Polygon(_))) if options.has(2) => {
                self.take_polygon(options)
            }
            _ => Err(SYNTAX),
        }
    }

    /// `options` start after the source key.
    fn parse(
        context: &Context<'_>,
        form: Form,
        set: SortedSet<'_>,
        mut options: Options<'a>,
    ) -> Outcome<Self> {
        let mut request = Self::default();
        match form {
            Form::Radius => {
                request.take_location(&mut options)?;
                request.take_radius(&mut options)?;
            }
            // Servers do not read the radius if the key is missing.
            Form::RadiusByMember if set.is_empty() => options.rest = &options.rest[3..],
            Form::RadiusByMember => {
                request.take_member(set, &mut options)?;
                request.take_radius(&mut options)?;
            }
            Form::Search | Form::SearchStore => {}
        }
        let is_search = matches!(form, Form::Search | Form::SearchStore);
        while let Some(keyword) = options.keyword() {
            match keyword.as_str() {
                "withdist" => request.with_distance = true,
                "withhash" => request.with_score = true,
                "withcoord" => request.with_location = true,
                "any" => request.any = true,
                "asc" | "desc" => request.farthest_first = Some(keyword == "desc"),
                "count" => {
                    let count = integer(options.value()?)?;
                    require(count > 0, "COUNT must be > 0")?;
                    request.count = Some(size(count));
                }
                "store" | "storedist" if !is_search && !context.command.ends_with("_ro") => {
                    request.destination = Some(options.value()?);
                    request.stores_distance = keyword == "storedist";
                }
                "storedist" if form == Form::SearchStore => request.stores_distance = true,
                other if is_search => request.take_geometry(other, set, &mut options)?,
                _ => return Err(SYNTAX),
            }
        }
        Ok(request)
    }

    /// `name` is the command's, as it was typed.
    fn check(&self, form: Form, name: &[u8]) -> Outcome<()> {
        if self.destination.is_some() && self.has_details() {
            let subject =
                if form == Form::SearchStore { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            return Err(Refusal::new(format_args!(
                "{subject} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )));
        }
        if matches!(form, Form::Search | Form::SearchStore) {
            let missing = |options| {
                Refusal::new(format_args!("exactly one of {options} can be specified for {}", shown(name)))
            };
            match (self.centre, &self.area) {
                (_, Some(Area::Polygon(_))) | (Some(_), Some(_)) => {}
                (None, _) => return Err(missing("FROMMEMBER or FROMLONLAT")),
                (_, None) => return Err(missing("BYRADIUS, BYBOX and BYPOLYGON")),
            }
        }
        require(!self.any || self.count.is_some(), "the ANY argument requires COUNT argument")
    }

    fn has_details(&self) -> bool {
        self.with_distance || self.with_score || self.with_location
    }

    /// With no centre the key is missing, and any search will do.
    fn to_search(&self) -> GeoSearch {
        let search = match (self.centre, &self.area) {
            (_, Some(Area::Polygon(corners))) => GeoSearch::polygon(corners.iter().copied()),
            (Some(Centre::Given(centre) | Centre::Member(Some(centre))), Some(Area::Circle(radius))) => {
                GeoSearch::circle(centre, *radius)
            }
            (
                Some(Centre::Given(centre) | Centre::Member(Some(centre))),
                Some(Area::Rectangle(width, height)),
            ) => GeoSearch::rectangle(centre, *width, *height),
            _ => GeoSearch::polygon([]),
        };
        let mut search =
            search.farthest_first(self.farthest_first == Some(true)).limit(self.count.unwrap_or(usize::MAX));
        search.any = self.any;
        // A count alone asks for the nearest.
        search.unsorted = self.farthest_first.is_none() && (self.count.is_none() || self.any);
        search
    }

    fn distance(&self, place: &Place<'_>) -> f64 {
        place.distance / self.unit.unwrap_or(1.0)
    }

    fn place_reply(&self, context: &Context<'_>, place: &Place<'_>) -> Reply {
        if !self.has_details() {
            return Reply::bulk(place.member);
        }
        let parts = [
            Some(Reply::bulk(place.member)),
            self.with_distance.then(|| distance_reply(self.distance(place))),
            self.with_score.then_some(Reply::Integer(place.score as i64)),
            self.with_location.then(|| location_reply(context, place.location)),
        ];
        Reply::Array(parts.into_iter().flatten().collect())
    }

    /// Fails if the area and the distances alone do not decide which places a server has kept.
    fn check_replayable(&self, set: SortedSet<'_>) -> Outcome<()> {
        if self.to_search().is_off_centre() {
            return Err(Refusal::unreplayable("the polygon's centre is off the map"));
        }
        let Some(count) = self.count else { return Ok(()) };
        let places = set.search(&self.to_search().limit(count.saturating_add(1)));
        match places.get(count - 1..=count) {
            Some(_) if self.any => {
                Err(Refusal::unreplayable("COUNT with ANY depends on the order of the server's search"))
            }
            Some([last, next]) if last.distance == next.distance => {
                Err(Refusal::unreplayable("COUNT keeps only some of several places at one distance"))
            }
            _ => Ok(()),
        }
    }
}

fn search(context: &mut Context<'_>, words: Words<'_>, form: Form) -> Outcome {
    let key_at = if form == Form::SearchStore { 2 } else { 1 };
    let set = context.db().sorted_set(words[key_at])?;
    let mut request = Request::parse(context, form, set, Options::new(&words[key_at + 1..]))?;
    if form == Form::SearchStore {
        request.destination = Some(words[1]);
    }
    request.check(form, words[0])?;
    let search = request.to_search();
    let Some(destination) = request.destination else {
        return Ok(Reply::Array(
            set.search(&search).iter().map(|place| request.place_reply(context, place)).collect(),
        ));
    };
    if context.is_replaying() {
        request.check_replayable(set)?;
    }
    let score =
        |place: &Place<'_>| if request.stores_distance { request.distance(place) } else { place.score };
    Ok(Reply::count(context.db_mut().search_into_scored(destination, words[key_at], &search, score)?))
}
