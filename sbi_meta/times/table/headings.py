"""What a column's heading says about it."""

import re
from collections.abc import Mapping

from sbi_meta.core.transforms import Transform
from sbi_meta.times.table.cells import kind

# Each pattern is matched against the whole of `plain(heading)`.
_LOGLIK = r"(?:cond)?(?:ll|llest|logl|loglik|loglikelihood)"
LOGLIK = re.compile(_LOGLIK)
NUMBERED_LOGLIK = re.compile(_LOGLIK + r"(\d+)")
WEIGHT = re.compile(r"weights?")
CASE = re.compile(r"case")
PIECE = re.compile(r"(piece|obs|observation)(id|index|no)?|time|date")
SIMULATION = re.compile(r"(sim|simulation|run|rep|replicate|job|task|point)(id|index|no)?|id|seed")
ROW_NAMES = re.compile(r"|unnamed\d+|rownames?|index")
COUNTERS = ("X", "...1", "#", "row", "Row")  # Row names, if they count the rows.
UNITS = {
    "year": "year|yr|yyyy$|jahr|jaar|ann[ée]e|a[ñn]n?o|år|aar|rok|vuosi|年",
    "quarter": "quarter|qtr|quartal|kwartaal|kvartal|trimestre|yyyyq",
    "month": "month|monat|maand|mois|m[eê]s|mese|mån[ae]d|miesiąc|kuukausi|yyyymm|月",
    "week": r"week|wk|yw|woche|kw|semaine|semana|settimana|vecka|\bu[gk]e\b|viikko|tydzień|[週周]",
    "day": "(y|julian)?day|doy|dd|dy|tag|dag|jour|d[ií]a|giorno|日",
}
_OF = (
    "(iso|epi(demiologic(al)?)?|(current)?mmwr|cdc|cal(endar)?|kalender|melde|report(ing)?|onset"
    "|fiscal|financial|ref(erence)?|year|yr|jahr|yyyy)*"
)
_AFTER = (
    "(#|no|nr|num|number|code|epidemiol[oó]gica"
    "|of(year|death|onset|diagnosis|notification|occurrence|registration|report))?"
)
PARTS = {x: re.compile(f"{_OF}({y}){_AFTER}") for x, y in UNITS.items()}
EPIWEEK = re.compile(r"epi(?!d)")  # The US CDC's name. Europe's epidemiological weeks are ISO's.
FISCAL = re.compile(r"(fiscal|financial)(year|yr)")
SEASON = re.compile(r"(flu|influenza)?(season|saison|temporada)")
HOUR = re.compile(r"hour|hr|stunde|heure|hora")
MINUTE = re.compile(r"minute|minuto")
# Steps that start again each year, month, week or day, but have no dates of their own.
CYCLE = re.compile(
    r"biweek|fortnight|(time|settlement)?period|half(year)?|semester|dekad|pentad"
    r"|season(week|month)|weekofseason|weekday|dayofweek"
)
# Alone, these may be millimetres or Missouri. Each has its full heading, and its values' range.
SHORT = [
    (re.compile(r"y"), "year", 1800, 2100),
    (re.compile(r"#?yy(yy)?"), "year", 0, 2100),
    (re.compile(r"q"), "quarter", 1, 4),
    (re.compile(r"mm?|mon?|mn|mth"), "month", 1, 12),
    (re.compile(r"ww?|ew|se|sem|woy"), "week", 1, 53),
    (re.compile(r"d"), "day", 1, 31),
    (re.compile(r"hh?"), "hour", 0, 24),
    (re.compile(r"mm?|min?|mn"), "minute", 0, 59),
]
DATE = re.compile(
    r"(?!.*todate)(.*(date|datum|fecha)|(date|datum|fecha).*)|timestamp.*|unix.*"
    r"|week(of|(end|start|beginn?|commenc)(ing|ed)?)"
)
# As they stand: headings of a time that also name a temperature, a power or the like; and "date" as
# a word of its own, which it is not in "candidate".
AMBIGUOUS = re.compile(r"T|kW|HR|tag|(?i:ts|epoch|period|data)")
DATE_WORD = re.compile(r"(?i:(?<![a-z])date|datum|fecha|timestamp|unix|week)|Date")
# Within a heading as it stands, such as study_day or "Time (weeks)".
TIME_WORD = re.compile(
    rf"(?<![^\W\d_])({'|'.join(UNITS.values())}|time|hour|step|period)s?(?![^\W\d_])", re.IGNORECASE
)
# Headings of dates that say when a table was made, and not when it was observed
STAMP = re.compile(r".*(modified|update|publi[sc]|release|extract|asof).*")
CLOCK = re.compile(
    r"t|ts|(open|close)?time|time(value|step)|epoch|hour|days?|doy|dayofyear|biweek|fortnight|m?jd"
    r"|(time)?period|data|tag|zeit|ym"
)
# Headings of a table with a column for each time, if they are no dates: 2010, X2010, Week 5.
NUMBERED_TIME = re.compile(
    r"x?(?P<year>(?:1[5-9]|20)\d\d)(?:yr(?P=year))?|x?(?P<date>(?:19|20)(?:\d{4}|\d{6}))"
    rf"|(?:w|{UNITS['week']})(?P<week>\d\d?)|(?:{UNITS['day']})(?P<day>\d+)"
    rf"|(?:q|{UNITS['quarter']})(?P<quarter>\d\d?)"
)
UNIT = re.compile(
    r"(unit|town|city|country|county|state|province|region|district|area|location|site|geo|fips"
    r"|place|borough|municipality|jurisdiction|station|patient|subject|ticker|symbol|id)(id|code|name|no)?"
)
LABEL = re.compile(rf"{UNIT.pattern}|sample|name|label|group")
# Headings of a column that numbers the rows
NUMBERING = re.compile(
    rf"{LABEL.pattern}|[xij#]?|\d|.*(id|no|nr|num|number)|row|record|trial|pair|person|individual"
)
# Labels, as they stand: of a row that sums up the others, and of one that may.
TOTAL = re.compile(r"(grand )?(total|sum|summe|(ins)?gesamt|mean|average)s?:?", re.IGNORECASE)
TOTAL_WORD = re.compile(
    rf"\b(tota+l[est]?|(ins)?gesamt|overall)\b|^all\b|^{TOTAL.pattern}$", re.IGNORECASE
)
# A cell in a row of units below the header. This is matched against the heading as it stands.
MEASURE = re.compile(
    r"[(\[].*[)\]]|[-%‰$€£]|°.*|deg(ree)?s?[ _]?\w*|\S+(/| per )\S+|[ymd]{2,4}([-./][ymd]{2,4})+.*"
    r"|[kcdmµμun]?(m[23²³]?|g|l|s|mol|pa|wh?|v|hz)|hpa|m?bar|mmhg|pp[mb]|psu|cfs|ft|[cfk]|utc|gmt"
    r"|(sec(ond)?|min(ute)?|h(ou)?r?|day|week|month|year|met(er|re))s?"
    r"|percent|celsius|kelvin|usd|eur|gbp|\d+[sdn]",  # The last are the formats of the USGS.
    re.IGNORECASE,
)

_ROLES = (LOGLIK, NUMBERED_LOGLIK, WEIGHT, CASE, PIECE, SIMULATION, ROW_NAMES)
_LABEL = re.compile(r"(none|log(?:it)?(?:\[[^][]+,[^][]+\])?)\((.+)\)", re.IGNORECASE | re.DOTALL)


def plain(heading: str) -> str:
    """Without letter case or punctuation, so that ``Log.Lik`` and ``log_lik`` are the same."""
    return re.sub(r"[\s_.:<>\[\]-]", "", heading.casefold())


def week_calendar(heading: str) -> str | None:
    """The calendar that a plain heading of weeks names."""
    if "mmwr" in heading or "cdc" in heading:
        return "cdc-week"
    return "iso-week" if "iso" in heading else None


def names_units(heading: str) -> bool:
    """Whether its cells are surely labels, even if they are spelled as missing values are."""
    return plain(heading) in ("unit", "group", "label")


def may_label(heading: str) -> bool:
    return bool(LABEL.fullmatch(plain(heading)))


def has_role(heading: str) -> bool:
    return any(role.fullmatch(plain(heading)) for role in _ROLES)


def is_telling(heading: str) -> bool:
    """Whether it names a time or a log-likelihood, as a header does more often than a title."""
    forms = (DATE, CLOCK, LOGLIK, NUMBERED_LOGLIK, *PARTS.values())
    return any(form.fullmatch(plain(heading)) for form in forms)


def split_label(heading: str) -> tuple[str, str]:
    """The name and transform in a heading such as ``logit(kappa)``."""
    match = _LABEL.fullmatch(heading)
    return (match[2], match[1].lower()) if match else (heading, "none")


def labels(transforms: Mapping[str, Transform]) -> list[str]:
    """Headings, with ``none(...)`` round a name that a reader or spreadsheet could mistake."""
    return [
        name if transform.name == "none" and _is_safe(name) else f"{transform.name}({name})"
        for name, transform in transforms.items()
    ]


def _is_safe(name: str) -> bool:
    return (
        bool(re.fullmatch(r"[^\W\d][\w.]*", name))
        and kind(name) == "word"
        and not has_role(name)
        and name not in COUNTERS
    )
