import numpy as np
import pytest

from megpode_ppl.data import DataError

PMETRICS = (
    "ID,EVID,TIME,DUR,DOSE,ADDL,II,INPUT,OUT,OUTEQ,C0,C1,C2,C3,WT"
    " / 7,1,0,0,40,-1,24,1,.,.,.,.,.,.,55 / 7,1,0,2,90,-1,8,2,.,.,.,.,.,.,55"
    " / 7,0,1,.,.,.,.,.,3.5,1,0.1,0.2,0,0,. / 7,0,2,.,.,.,.,.,-99,1,0.3,0.1,0,0,."
    " / 7,0,3,.,.,.,.,.,12,2,0.2,0.4,0,0,. / 7,1,24,0,40,1,12,1,.,.,.,.,.,.,55"
)


@pytest.mark.parametrize("top", ["", "POPDATA DEC_11 / #", "POPDATA DEC_11,,,,,,,,,,,,,, / #"])
@pytest.mark.parametrize("case", [str.upper, str.lower])
def test_pmetrics(read, top, case):
    data = read(top + case(PMETRICS))
    assert (data.outputs, data.observations.value.tolist()) == (("1", "2"), [3.5, 12])
    assert (data.routes, data.doses.route.tolist()) == (("1", "2"), [0, 1, 0, 0])
    assert data.doses.duration.tolist() == [0, 2, 0, 0]
    assert (data.doses.interval.tolist(), data.doses.added.tolist()) == (
        [24, 8, 0, 0],
        [0, 1, 0, 0],
    )
    assert data.warnings == ()


def test_the_short_form_of_pmetrics_and_its_words_for_censoring(read):
    data = read(
        "id,time,dose,out,cens / 1,0,40,.,. / 1,1,.,50,aloq / 1,2,.,-99,none / 1,3,.,4,none"
        " / 1,9,.,0.5,bloq"
    )
    assert data.observations.lower.tolist() == [50, 4, -np.inf]
    assert data.observations.upper.tolist() == [np.inf, 4, 0.5]


def test_the_names_and_codes_of_pmetrics_mean_nothing_elsewhere(read):
    data = read("id,time,input,out,c1 / 1,0,1,-99,4 / 1,1,2,-80,5")
    assert (data.outputs, len(data.observations.value)) == (("input", "out", "c1"), 6)


@pytest.mark.parametrize("label", ["OBSID", "obs_id", "OBSERVATION ID", "DVIDN", "PARAMCD"])
def test_labels_of_outputs(read, label):
    data = read(f"ID,TIME,AMOUNT,{label},Y / 1,0,9,.,. / 1,1,.,1,4 / 1,1,.,2,70 / 1,2,.,1,3")
    assert (data.outputs, data.observations.output.tolist()) == (("1", "2"), [0, 1, 0])


def test_an_obsid_that_numbers_the_rows_is_neither_label_nor_output(read):
    assert read("id,time,y,obs_id / 1,0,5,1 / 1,2,1,2 / 1,3,2,3").outputs == ("y",)


def test_adm_wins_over_cmt(read):
    data = read("ID,TIME,AMT,ADM,CMT,DV / 1,0,9,2,0,. / 1,1,9,1,0,. / 1,2,0,0,1,4")
    assert (data.routes, data.doses.route.tolist(), data.warnings) == (("1", "2"), [1, 0], ())


def test_compartment_0_is_the_default_one(read):
    rows = "ID,TIME,AMT,CMT,DV / 1,0,9,0,. / 1,1,.,0,4 / 1,2,.,3,2"
    data = read(rows)
    assert (data.routes, data.outputs, len(data.observations.time)) == (("1",), ("DV",), 2)
    assert "output_name='CMT'" in data.warnings[0]
    assert read(rows, output_name="CMT").outputs == ("0", "3")


PHOENIX = (
    "##ID,Time,Aa,A1,A1_Rate,CObs,CObsBQL,EObs / #@,h,mg,mg,,ng/mL,,"
    " / 1,0,10,,,,, / 1,1,,,,2,0,5 / 1,2,,20,8,,, / 1,30,,,,0.1,1,6"
)


def test_phoenix(read):
    data = read(PHOENIX)
    assert (data.outputs, data.units) == (
        ("CObs", "EObs"),
        {"time": "h", "Aa": "mg", "A1": "mg", "CObs": "ng/mL"},
    )
    assert data.observations.lower.tolist() == [2, 5, -np.inf, 6]
    assert (data.routes, data.doses.route.tolist()) == (("A1", "Aa"), [1, 0])
    assert (data.doses.amount.tolist(), data.doses.duration.tolist()) == ([10, 20], [0, 2.5])
    assert data.warnings == ()
    new = read("ID,Time,Aa,CObs,CObsBQL / 2,0,15,, / 2,40,,0.1,1", like=data)
    assert (new.doses.route.tolist(), new.observations.lower.tolist()) == ([1], [-np.inf])


@pytest.mark.parametrize(
    ("column", "cells"), [("cp_BLQ", (0, 1)), ("CENS_cp", (0, 1)), ("cp LLOQ", (0.1, 0.1))]
)
def test_a_flag_may_name_the_output_that_it_censors(read, column, cells):
    data = read(f"id,time,cp,inr,{column} / 1,0,4,1,{cells[0]} / 1,9,0.05,0.01,{cells[1]}")
    assert (data.outputs, data.observations.lower.tolist()) == (
        ("cp", "inr"),
        [4, 1, -np.inf, 0.01],
    )


def test_a_measured_aa_is_not_a_dose(read):
    assert read("id,time,conc,AA / 1,0,2,7 / 1,1,3,8").outputs == ("conc", "AA")


def test_the_interval_of_nlme_marks_a_steady_state_unless_doses_repeat(read):
    rows = "Subject,time,conc,dose,interval / 1,0,NA,80,NA / 1,90,NA,80,6 / 1,93,2,NA,NA"
    data = read(rows)
    assert data.doses.interval.tolist() == [0, 6]
    assert "'interval' were read as steady states" in data.warnings[0]
    doses = read("id,time,conc,dose,interval,addl / 1,0,,80,6,1 / 1,3,2,,,").doses
    assert (doses.time.tolist(), doses.interval.tolist()) == ([0, 6], [0, 0])


ADPPK = (
    "STUDYID,USUBJID,SUBJID,USUBJIDN,EVID,NFRLT,AFRLT,APRLT,FRLTU,DOSEA,PARAMCD,ALLOQ,CMT,BLQFL,"
    "BLQFN,AMT,DV,AVAL,MDV,ASEQ,EXCLF"
    " / X,X-1-1,1,1,1,0,0,0,h,30,DOSE,,1,N,0,30,,,1,1,0"
    " / X,X-1-1,1,1,0,1,1.1,1.1,h,30,DRUG,0.05,2,N,0,,2.5,2.5,0,2,0"
    " / X,X-1-1,1,1,0,2,2.2,2.2,h,30,DRUG,0.05,2,N,0,,90,90,0,3,1"
    " / X,X-2-1,1,2,1,0,0,0,h,60,DOSE,,1,N,0,60,,,1,1,0"
    " / X,X-2-1,1,2,0,48,47.5,47.5,h,60,DRUG,0.05,2,Y,1,,0,0,0,2,0"
)


def test_cdisc(read):
    data = read(ADPPK)
    assert (data.subjects, data.outputs, data.units) == (("X-1-1", "X-2-1"), ("DV",), {"time": "h"})
    assert data.observations.time.tolist() == [1.1, 47.5]
    assert data.observations.upper.tolist() == [2.5, 0.05]
    assert data.observations.lower.tolist() == [2.5, -np.inf]
    assert len(data.warnings) == 1 and "'EXCLF' flags them: 1" in data.warnings[0]


def test_flags_that_disagree_are_refused(read):
    with pytest.raises(DataError, match="'BLQFL', 'BLQFN'"):
        read(ADPPK.replace("Y,1", "Y,0"))


def test_a_censored_value_that_mdv_leaves_out_is_counted_in_a_warning(read):
    data = read("ID,TIME,DV,MDV,BLQ / 1,1,4,0,0 / 1,9,.,1,1 / 1,12,3,100,0 / 1,13,3,101,0")
    assert data.observations.value.tolist() == [4]
    assert "'BLQ' censors, but 'MDV' leaves out: 1" in data.warnings[0]


def test_a_duration_is_an_infusion_only_if_samples_lack_it(read):
    rows = "ID,TIME,AMT,DV,{} / 1,0,9,.,3 / 1,1,.,4,{}"
    assert read(rows.format("Duration", ".")).doses.duration.tolist() == [3]
    illness = read(rows.format("Duration", 3))
    assert (illness.doses.duration.tolist(), illness.attributes["Duration"].tolist()) == ([0], [3])
    assert "'Duration'" in illness.warnings[0]
    filled_down = read(rows.format("DUR", 3))
    assert filled_down.doses.duration.tolist() == [3]
    assert "'DUR' made the doses infusions" in filled_down.warnings[0]


def test_a_rate_that_no_dose_has_was_measured(read):
    assert read("id,time,amt,rate / 1,0,9, / 1,1,,60 / 1,2,,72").outputs == ("rate",)


@pytest.mark.parametrize("code", [-1, -2])
def test_a_modelled_infusion_takes_its_length_from_dur_unless_that_is_a_covariate(read, code):
    rows = f"ID,TIME,AMT,RATE,DUR,DV / 1,0,9,{code},4,. / 1,1,.,.,.,2"
    assert read(rows).doses.duration.tolist() == [4]
    assert read(rows, covariates="DUR").doses.duration.tolist() == [code]
