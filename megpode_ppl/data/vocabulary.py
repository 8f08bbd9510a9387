"""What other tools call their columns, and the codes that they write in them.

Names are spelled as `names.key` gives them: in lower case, with no punctuation or unit.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from . import names


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


def _by_role(tools: Mapping[str, Mapping[str, str]]) -> dict[str, frozenset[str]]:
    roles = dict.fromkeys(role for own in tools.values() for role in own)
    return {role: _words(" ".join(own.get(role, "") for own in tools.values())) for role in roles}


# A column of one of these names has the role, in whichever tool's table it stands.
USUAL = _by_role(
    {
        "NONMEM": {
            names.SUBJECT: "id",
            names.TIME: "time",
            names.DATE: "date dat1 dat2 dat3",
            names.OCCASION: "occ",
            names.EVENT: "evid",
            names.SKIP: "mdv",
            names.AMOUNT: "amt",
            names.RATE: "rate",
            names.DURATION: "dur",
            names.REPEATS: "addl",
            names.INTERVAL: "ii",
            names.STEADY: "ss",
            names.COMPARTMENT: "cmt",
            names.VALUE: "dv",
            names.OUTPUT_NAME: "dvid",
            names.BELOW: "blq bql bloq",
            names.LLOQ: "lloq loq",
            names.EXCLUDE: "ignore",
        },
        "Monolix": {
            names.OCCASION: "occasion",
            names.EVENT: "eventid",
            names.SKIP: "ignoredobservation",
            names.RATE: "infusionrate",
            names.DURATION: "tinf infusionduration",
            names.REPEATS: "additionaldoses additionaldose",
            names.INTERVAL: "interdoseinterval",
            names.STEADY: "steadystate",
            names.ROUTE: "adm admid administrationid",
            names.OUTPUT_NAME: "ytype observationid",
            names.CENSORING: "cens censoring censored",
            names.LIMIT: "limit",
            names.EXCLUDE: "ignoredline",
        },
        "CDISC": {
            names.SUBJECT: "usubjid subjid",
            names.EXCLUDE: "exclf exclfl",
        },
        "plain words": {
            names.SUBJECT: "subject subj subjectid subjectno patient patid patientid patientno "
            "ptid pid participant participantid individual animal animalid mouse rat",
            names.COMPARTMENT: "compartment",
            names.EXCLUDE: "ignored excl exclude excluded exclusion omit",
        },
    }
)

# These take the role only where no column has a usual name for it, and their cells agree.
LIKELY = _by_role(
    {
        "NONMEM": {names.SUBJECT: "cid", names.OCCASION: "period occ1 occ2"},
        "Monolix": {names.AMOUNT: "amount", names.OUTPUT_NAME: "obsid yid"},
        "Phoenix": {
            names.SUBJECT: "xid",
            names.RATE: "a1rate aarate",
            names.DURATION: "a1duration aaduration",
            names.INTERVAL: "tau",
            names.BELOW: "cobsbql",
        },
        "nlme": {names.AMOUNT: "dose", names.INTERVAL: "interval"},
        "CDISC": {
            names.SUBJECT: "usubjidn subjidn",
            names.TIME: "afrlt",
            names.DATE: "ady",
            names.OCCASION: "aperiod aperiodc",
            names.DURATION: "dosedur",
            names.OUTPUT_NAME: "dvidn paramcd param pctestcd",
            names.BELOW: "blqfl blqfn",
            names.LLOQ: "alloq pclloq",
        },
        "plain words": {
            names.TIME: "tafd atfd tsfd acttime actualtime timeafterfirstdose",
            names.DATE: "day days studyday dayno sampledate visitdate",
            names.AMOUNT: "doseamount doseamt",
            names.RATE: "infrate doserate",
            names.DURATION: "duration infdur infduration inftime infusiontime doseduration",
            names.REPEATS: "addldoses",
            names.INTERVAL: "doseinterval dosinginterval",
            names.STEADY: "ssflag",
            names.BELOW: "blqflag bqlflag bloqflag isblq isbql belowloq belowlloq",
        },
    }
)

HOURS = _words("hour hours hr hrs clocktime timeofday")
OTHER_TIMES = HOURS | _words(
    "t times timepoint datetime timestamp day days week weeks month months year years "
    "minute minutes seconds"
)
NOMINAL_TIMES = _words("nfrlt ntime nomtime nominaltime")
TIME_UNIT_COLUMNS = _words("frltu rrltu timeu timeunit timeunits")
OTHER_VALUES = _words(
    "y conc concentration value obs observation measurement result response cobs aval lidv"
)
OTHER_OUTPUT_NAMES = _words("output outputname analyte variable endpoint biomarker")
# The arms of a crossover: these mark occasions where time restarts exactly as they change.
TREATMENTS = _words("formulation form treatment trt trta trtp")

# Numbers that change from row to row without being measurements.
BOOKKEEPING = (OTHER_TIMES - {"t"}).union(
    NOMINAL_TIMES,
    *(LIKELY[role] for role in (names.TIME, names.DATE, names.OCCASION, names.OUTPUT_NAME)),
    _words(
        "time date dose tad visit sample sampleid replicate rep rownames row rowid rownum index "
        "obsno record nlmixrrownums aprlt nprlt arrlt nrrlt aseq recseq udtc dosea dosep"
    ),
)

# The order of year, month and day that a column's name stands for.
DATE_ORDERS = {"date": "mdy", "dat1": "dmy", "dat2": "ymd", "dat3": "ydm"}
# What a column of flags or codes may say instead of a number.
CODE_WORDS = {
    word: code
    for code, text in (
        (1, "true yes y blq bql bloq <loq <lloq left fed"),
        (0, "false no n none fasted fasting"),
        (-1, "alq aloq right"),
    )
    for word in text.split()
}
# What an output of yes or no may say.
ANSWERS = dict.fromkeys(("yes", "y", "true"), "1") | dict.fromkeys(("no", "n", "false"), "0")
# Words in the name of a column within which subjects may be numbered.
PLACES = _words("site siteid center centre centerid centreid hospital study studyid protocol")
# Numbers that often stand for a missing value.
PLACEHOLDERS = (-1, -9, -99, -99.9, -999, -9999, -99999, 999, 9999, 99999)

# Words in the name of an unused column that may flag some records.
FLAGS = _words(
    "flag flg outlier ignore excl exclude excluded omit drop skip include incl valid keep"
)
# Words in the name of one that tells conditions apart, within a subject, which a model may ignore.
CONDITIONS = _words("fed food fast fasted fasting form formn formulation type infusion")
# And of one that may change what the records mean: if the column differs anywhere in the study, or
# only if it differs within a subject.
MATTERS_IN_STUDY = FLAGS.union(
    _words(
        "route routen unit units avalu dvunit doseu blq bql bloq blqfl blqfn lod blod uloq alq "
        "aloq alqfl alqfn cens censor censored mdv evid reset pcmt"
    ),
    TIME_UNIT_COLUMNS,
)
MATTERS_IN_SUBJECT = CONDITIONS | _words(
    "drug compound analyte matrix specimen pcspec obsid dvid ytype cmt adm ss addl ii lloq loq tinf"
)
# Of those, the ones that make records of different things, which must never be pooled.
KINDS = TIME_UNIT_COLUMNS | _words(
    "route routen unit units avalu dvunit doseu drug compound analyte matrix specimen pcspec reset"
)
AMOUNT_WORDS = _words("amt dose dosage bolus")
# Parts of a name that suggest a regimen, in a column that is filled in for doses alone.
REGIMEN_STEMS = (
    "inf",
    "dur",
    "rate",
    "interv",
    "freq",
    "length",
    "repeat",
    "adl",
    "addl",
    "steady",
)
REMARKS = _words("comment comments note notes remark remarks status")
EXCLUDING_STEMS = ("exclu", "ignor", "omit", "outlier", "invalid", "not use", "discard")
FREQUENCIES = _words("freq frequency dosefreq dosefrq exdosfrq regimen ndoses nbdoses")


class Dialect(NamedTuple):
    """Names and codes that mean something only in one tool's tables.

    A table is in the dialect if it has all the columns of one of the `marks`.
    """

    marks: tuple[frozenset[str], ...] = ()
    columns: Mapping[str, frozenset[str]] = {}
    not_measured: frozenset[str] = frozenset()
    missing_value: float | None = None
    steady_repeats: float | None = None
    steady_intervals: frozenset[str] = frozenset()


DIALECTS = {
    "Pmetrics": Dialect(
        marks=(_words("out outeq"), _words("out dose")),
        columns={
            names.VALUE: _words("out"),
            names.OUTPUT_NAME: _words("outeq"),
            names.ROUTE: _words("input"),
        },
        not_measured=_words("c0 c1 c2 c3"),
        missing_value=-99,
        steady_repeats=-1,
    ),
    "Phoenix": Dialect(
        marks=tuple(
            map(_words, ("cobs", "c1obs", "eobs", "a0obs", "a1 a1rate", "aa conc", "aa dv"))
        ),
        columns={names.AMOUNT: _words("aa a1")},
    ),
    "nlme": Dialect(marks=(_words("dose interval"),), steady_intervals=_words("interval")),
}


def dialect_of(columns: Iterable[str]) -> Dialect:
    keys = set(map(names.key, columns))
    found = (each for each in DIALECTS.values() if any(mark <= keys for mark in each.marks))
    return next(found, Dialect())
