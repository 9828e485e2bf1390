//! The rules, each of which gives a line for every breach.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::imports::{self, Import, Target};
use super::module::{self, Files, Modules};

#[derive(Clone, Copy)]
pub struct Rules<'a> {
    pub order: &'a [(&'a str, &'a [&'a str])],
    pub circular: &'a [&'a str],
    pub max_files: usize,
}

impl Rules<'_> {
    pub fn faults(&self, files: &Files) -> Vec<String> {
        let modules = module::read_crate(files);
        let imports = imports::find(&modules);

        let mut faults = self.unlisted(&modules);
        faults.extend(imports.iter().filter_map(|import| self.misdirected(import, &modules)));
        faults.extend(self.circles(&imports));
        faults.extend(self.crowded(files));
        faults
    }

    fn order_of(&self, folder: &str) -> Option<&[&str]> {
        self.order.iter().find(|(ordered, _)| *ordered == folder).map(|(_, children)| *children)
    }

    /// Where the table and the tree differ.
    fn unlisted(&self, modules: &Modules) -> Vec<String> {
        let mut faults = Vec::new();
        for &(folder, listed) in self.order {
            let children = modules.get(folder).map(|module| module.children.clone()).unwrap_or_default();
            for child in children.iter().filter(|child| !listed.contains(&child.as_str())) {
                faults.push(format!("{folder}/{child} has no place in the order"));
            }
            for child in listed.iter().filter(|&&child| !children.contains(child)) {
                faults.push(format!("{folder}/{child} is in the order, and does not exist"));
            }
        }
        faults
    }

    fn misdirected(&self, import: &Import, modules: &Modules) -> Option<String> {
        let Import { folder, from, .. } = import;
        match &import.to {
            Target::Everything => Some(format!("{import}, which hides what it uses of {folder}")),
            Target::Vocabulary => {
                let is_folder = modules[&format!("{folder}/{from}")].file == format!("{folder}/{from}/mod.rs");
                let is_barred = is_folder && self.order_of(folder).is_some();
                is_barred.then(|| format!("{import}, which {} defines above {from}", modules[folder].file))
            }
            Target::Child(to) => {
                let order = self.order_of(folder)?;
                let place = |child| order.iter().position(|listed| listed == child);
                (place(to)? < place(from)?).then(|| format!("{import}, but {to} is above {from} in {folder}"))
            }
        }
    }

    /// An order rules circles out, so only the other folders are searched.
    fn circles(&self, imports: &[Import]) -> Vec<String> {
        let mut folders = BTreeMap::<&str, Edges>::new();
        for import in imports {
            if let Target::Child(to) = &import.to
                && !self.circular.contains(&import.folder.as_str())
                && self.order_of(&import.folder).is_none()
            {
                folders.entry(&import.folder).or_default().entry(&import.from).or_default().entry(to).or_insert(import);
            }
        }
        let mut faults = Vec::new();
        for (folder, edges) in &folders {
            let mut shown = BTreeSet::new();
            for &start in edges.keys() {
                let Some(circle) = shortest_circle(edges, start).filter(|_| !shown.contains(start)) else { continue };
                shown.extend(circle.iter().map(|import| import.from.as_str()));
                let steps: Vec<_> = circle.iter().map(ToString::to_string).collect();
                faults.push(format!("a circle in {folder}: {}", steps.join(", and ")));
            }
        }
        faults
    }

    fn crowded(&self, files: &Files) -> Vec<String> {
        let mut counts = BTreeMap::<&str, usize>::new();
        for (folder, _) in files.keys().filter_map(|file| file.rsplit_once('/')) {
            *counts.entry(folder).or_default() += 1;
        }
        counts.retain(|_, count| *count > self.max_files);
        let describe = |(folder, count)| format!("{folder} holds {count} files, and may hold {}", self.max_files);
        counts.into_iter().map(describe).collect()
    }
}

/// For each child of a folder, its first import from each of the others.
type Edges<'a> = BTreeMap<&'a str, BTreeMap<&'a str, &'a Import>>;

fn shortest_circle<'a>(edges: &Edges<'a>, start: &'a str) -> Option<Vec<&'a Import>> {
    let (mut ways, mut seen) = (VecDeque::from([(start, Vec::new())]), BTreeSet::new());
    while let Some((child, way)) = ways.pop_front() {
        for (&next, &import) in edges.get(child).into_iter().flatten() {
            let way = [&way[..], &[import]].concat();
            if next == start {
                return Some(way);
            }
            if seen.insert(next) {
                ways.push_back((next, way));
            }
        }
    }
    None
}
