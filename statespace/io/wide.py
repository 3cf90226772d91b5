"""Tables with a column for each year or visit: which header holds what, and for when."""

from __future__ import annotations

import re
from collections import defaultdict

from statespace.io.cells import is_error, is_missing, readings
from statespace.io.headers import (
    FIELD,
    YEAR_AND_VISIT,
    Heading,
    listed,
    numbered_families,
    template,
    year_header,
)
from statespace.io.names import key, plain_name
from statespace.io.remedies import setting, toml

#: When a column's values were seen: (("visit", "2"), ("year", "2001")).
Label = tuple[tuple[str, str], ...]
#: For each of a wide table's values (count), the position of the column with each label.
Gathered = dict[str, dict[Label, int]]
#: For each number in a run of headers such as y.1, y.2, …, the column's position.
_Family = dict[int, int]

# What programs and people put before a year so that it can be a column's name.
_YEAR_PREFIXES = ("", "x", "y", "n", "yr", "year")
# What they call numbered columns of results. The earlier is the likelier.
_RESULT_STEMS = (
    *("y", "det", "detection", "detected", "occupied", "occ", "presence", "count", "counts"),
    *("visit", "survey", "occasion", "rep", "v", "x", ""),
)


def gather(heading: Heading, wide: str | None) -> Gathered:
    """Find the columns of a wide table. See `read_table` for `wide`."""
    source = heading.source
    gathered = _by_form(heading)
    if wide and not gathered and not heading.has("year"):
        for index, (name, year) in _yearly(heading, wide).items():
            _add(gathered, heading, name, {"year": year}, index)
    if wide and (numbered := _numbered(heading, wide, gathered)):
        gathered = numbered
    elif source.visits_per_year is not None or source.first_year is not None:
        gathered = _from_first_year(heading, gathered)
    for name in gathered.keys() & heading.places.keys():
        heading.notices.append(
            f"The column {heading.header[heading.places[name]]!r} was not used, since each year "
            f"has its own {name}."
        )
    return gathered


def suggest_settings(heading: Heading, wide: str) -> tuple[str, list[str]]:
    """For wide columns that were not understood, what they may be and the settings to say so."""
    free = heading.free()
    both = [match for text in free.values() if (match := YEAR_AND_VISIT.fullmatch(text))]
    if len(both) > 1 and not heading.has("year"):
        first = min(both, key=lambda match: _rank(match[1]))
        # With nothing between them, a visit of two digits cannot be told from the year.
        if first[3] or all(len(match[4]) == 1 for match in both):
            places = [
                i for i, text in free.items() if text in {m[0] for m in both if m[1] == first[1]}
            ]
            form = toml(f"{first[1]}{{year}}{first[3]}{{visit}}")
            line = f"columns.{_kind_of_result(heading, places, wide)} = {form}"
            return f"{first[0]!r} is visit {first[4]} of {first[2]}", [line]
    families = numbered_families(free)
    if not families:
        return "", []
    stem = min(families, key=_rank)
    family, lines = families[stem], []
    if _results(heading, families) != stem:
        name = _kind_of_result(heading, list(family.values()), wide)
        lines.append(f"columns.{name} = {toml(stem + '{visit}')}")
    span, total = _span(heading, family), max(family)
    if heading.has("year"):
        return f"{span} are the visits of a row's year", lines
    visits = heading.source.visits_per_year
    if visits is None:
        usual = (3, 2, 4, 5, total) if heading.wants("visit") else (1,)
        visits = next(number for number in usual if total % number == 0)
        lines.append(f"visits_per_year = {visits}")
    return (
        f"{span} are, for example, {_years_of_visits(total // visits, visits)} (give your own "
        "number; `first_year` names the years)",
        lines,
    )


def _add(gathered: Gathered, heading: Heading, name: str, when: dict[str, str], index: int) -> None:
    label, places = tuple(sorted(when.items())), gathered.setdefault(name, {})
    if label in places:
        raise heading.error(
            f"columns {places[label] + 1} and {index + 1} are both for "
            f"{heading.header[index]!r}. Remove or rename one."
        )
    places[label] = index


def _by_form(heading: Heading) -> Gathered:
    """The columns that the source describes by a form such as "y{year}_{visit}"."""
    forms = {name: text for name, text in heading.source.columns.items() if FIELD.search(text)}
    if len({frozenset(FIELD.findall(text)) for text in forms.values()}) > 1:
        raise heading.error("every wide header must have the same names in its braces.")
    gathered: Gathered = {}
    for name, text in forms.items():
        pattern = template(text, heading.columns)
        for index, cell in heading.free().items():
            if match := pattern.fullmatch(cell):
                _add(gathered, heading, name, match.groupdict(), index)
        if name not in gathered:
            raise heading.error(
                f"no header has the form {text!r}. {heading.found} Correct the form."
            )
    return gathered


def _yearly(heading: Heading, wide: str) -> dict[int, tuple[str, str]]:
    """What each header such as 2001, X2001 or spring_2001 holds, and for which year."""
    free = heading.free()
    names = {key(text): c.name for c in heading.columns for text in (*c.aliases, c.name)}
    names |= dict.fromkeys(_YEAR_PREFIXES, wide)
    years = {index: match for index, text in free.items() if (match := year_header(text))}
    stems = {index: key(match[1] + match[3]) for index, match in years.items()}
    forms = {stems[index]: f"{match[1]}{{year}}{match[3]}" for index, match in years.items()}
    if unknown := forms.keys() - names.keys():
        # webs_2001, webs_2002 can only be the counts. area_2001 beside the counts cannot be.
        if unknown == forms.keys() and (wide in heading.places or len(years) == 1):
            return {}
        if len(forms) > 1:
            known = {names[stem]: form for stem, form in forms.items() if stem in names}
            chosen = known if known.keys() & {wide, "occupied", "detections"} else {}
            chosen = chosen or {wide: forms[min(forms, key=lambda stem: stem not in unknown)]}
            raise heading.error(
                f"the yearly columns are of several kinds ({listed(forms.values())}). To say "
                f"which to read, {setting(f'columns = {toml(chosen)}')}."
            )
        heading.notices.append(f"The columns {listed(forms.values())} were read as {wide}.")
    # A mistyped year would otherwise pass for a covariate, and its surveys would be lost.
    others = (text for index, text in free.items() if index not in years)
    odd = [text for text in others if re.match(r"\d|[^\W\d]\d{3}", text) or is_error(text)]
    if years and odd:
        remedy = setting(f"columns.{wide} = {toml(min(forms.values(), key=len))}")
        raise heading.error(
            f"the header {listed(odd)} stands among years but is not one. Correct it, or if it "
            f"holds no {wide}, {remedy}."
        )
    return {index: (names.get(stems[index], wide), match[2]) for index, match in years.items()}


def _numbered(heading: Heading, wide: str, by_form: Gathered) -> Gathered:
    """Columns numbered straight through, as unmarked has them, with any covariates numbered alike.

    Beside a year column they are that year's visits. Otherwise the source must say how many
    visits make a year, as nothing in the file does.
    """
    source, stacked = heading.source, heading.has("year")
    visits = source.visits_per_year
    if visits is None and source.first_year is not None and not heading.wants("visit"):
        visits = 1
    if heading.has("visit") or stacked == (visits is not None):
        return {}
    used = {index for places in by_form.values() for index in places.values()}
    families = numbered_families({i: text for i, text in heading.free().items() if i not in used})
    results = _numbered_by_form(by_form)
    stem = None if by_form or _has_result(heading, wide) else _results(heading, families)
    if stem is not None:
        family = families.pop(stem)
        results = {_kind_of_result(heading, list(family.values()), wide): family}
    if not results or (stacked and by_form):
        return {}

    name, family = next(iter(results.items()))
    total, span = max(family), _span(heading, family)
    visits = visits or total
    if total % visits:
        raise heading.error(
            f"the {total} visits {span} do not make whole years of {visits}. Correct "
            "`visits_per_year`, or give each visit that was not made a column, and leave it empty."
        )
    first = 1 if source.first_year is None else source.first_year

    def label(number: int) -> Label:
        year, visit = divmod(number - 1, visits)
        when = (("visit", str(visit + 1)), ("year", str(first + year)))
        return when[:1] if stacked else when

    gathered = {n: {label(k): i for k, i in sorted(own.items())} for n, own in results.items()}
    notice = f"The columns {span} were read as {name}, "
    if stacked:
        notice += "one for each visit."
    else:
        notice += f"in {_years_of_visits(total // visits, visits)}."
        if source.first_year is None:
            notice += " The years are numbered from 1; the setting `first_year` names them."
    heading.notices.append(notice)
    mark = re.search(r"\W?_?(?=\d+$)", heading.header[family[total]])
    covariates = _numbered_covariates(heading, families, total, visits, mark[0] if mark else "")
    return gathered | {n: {label(k): i for k, i in own.items()} for n, own in covariates.items()}


def _numbered_by_form(by_form: Gathered) -> dict[str, _Family]:
    """What a form such as "y.{visit}" gathered, if it was a plain run of numbers."""
    results: dict[str, _Family] = defaultdict(dict)
    for name, places in by_form.items():
        for ((field, text), *more), index in places.items():
            if more or field not in ("visit", "year") or not re.fullmatch(r"0*[1-9]\d{0,2}", text):
                return {}
            results[name][int(text)] = index
    return results


def _numbered_covariates(
    heading: Heading, families: dict[str, _Family], total: int, visits: int, mark: str
) -> dict[str, _Family]:
    """The families that have a column for each visit or each year, by the number of the visit.

    `mark` is what stands before the number in the results' headers. Without the same mark, cov1
    and cov2 are two covariates of the site, even in a study of two years.
    """
    covariates = {}
    for stem, family in families.items():
        name, span = plain_name(stem), _span(heading, family)
        by_visit = max(family) == total and (total > 2 or bool(mark)) and stem.endswith(mark)
        by_year = max(family) * visits == total and bool(mark) and stem.endswith(mark)
        if not name or not (by_visit or by_year):
            continue
        if heading.wants(name) or name in map(plain_name, heading.header):
            name += "_of_visit" if by_visit else "_of_year"
        if by_year:
            covariates[name] = {
                (year - 1) * visits + visit: index
                for year, index in family.items()
                for visit in range(1, visits + 1)
            }
            heading.notices.append(f"The columns {span} were taken for each year's {name}.")
        else:
            covariates[name] = family
            heading.notices.append(f"The columns {span} were taken for each visit's {name}.")
    return covariates


def _from_first_year(heading: Heading, gathered: Gathered) -> Gathered:
    """Name the years of headers such as y1_2, or refuse settings that have nothing to act on."""
    source = heading.source
    years = [dict(label).get("year", "") for places in gathered.values() for label in places]
    numbered = years and all(re.fullmatch(r"[1-9]\d?", year) for year in years)
    if numbered and source.visits_per_year is None and (first := source.first_year) is not None:

        def named(label: Label) -> Label:
            return tuple(
                (f, str(int(text) + first - 1) if f == "year" else text) for f, text in label
            )

        return {name: {named(k): i for k, i in own.items()} for name, own in gathered.items()}
    if heading.wants("year") and not heading.has("year") and not any(years):
        return gathered  # for the refusal of a table without years, which knows the remedy
    raise heading.error(
        "`visits_per_year` and `first_year` are for encounter histories, and for columns numbered "
        "from 1 (y.1, y.2, …) in a table without years. This table is neither, so remove them."
    )


def _has_result(heading: Heading, wide: str) -> bool:
    instead = next((column.instead for column in heading.columns if column.name == wide), ())
    return any(map(heading.has, (wide, *instead)))


def _rank(stem: str) -> int:
    return _RESULT_STEMS.index(key(stem)) if key(stem) in _RESULT_STEMS else len(_RESULT_STEMS)


def _results(heading: Heading, families: dict[str, _Family]) -> str | None:
    """The stem of the family that holds what was seen, if there is no doubt."""
    usual = [stem for stem in families if key(stem) in _RESULT_STEMS]
    for stems in ([stem for stem in usual if key(stem) == "y"], usual):
        if len(stems) == 1:
            return stems[0]
    return next(iter(families)) if len(families) == 1 and not heading.has("year") else None


def _kind_of_result(heading: Heading, places: list[int], wide: str) -> str:
    """Columns of nothing but 0 and 1 record presence, not counts of at most one."""
    if not heading.wants("occupied"):
        return wide
    codes = set(map(str, heading.source.missing))
    texts = {text for index in places for text in heading.texts(index)} - codes
    counted = any(value > 1 for text in texts for value in readings(text).values())
    return wide if counted or all(map(is_missing, texts)) else "occupied"


def _span(heading: Heading, family: _Family) -> str:
    return f"{heading.header[family[min(family)]]} … {heading.header[family[max(family)]]}"


def _years_of_visits(years: int, visits: int) -> str:
    return f"{years} year{'s' if years > 1 else ''} of {visits} visit{'s' if visits > 1 else ''}"
