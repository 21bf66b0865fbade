"""The TRIPOD+AI checklist (Collins et al. 2024, doi:10.1136/bmj-2023-078378), filled in for one run.

The topics are short labels of ours. The statement has each item's full wording.
"""

from collections.abc import Collection

from gadray.report.run_tables import RunTables
from gadray.report.tables import Table

REPORT, BOTH, AUTHORS, NOT_APPLICABLE = "report", "report and authors", "authors", "not applicable"

_Answer = tuple[str, str]
"""Who answers the item, and where or with what."""


def checklist(run: RunTables, shown: Collection[str]) -> Table:
    """Return who answers each item. `shown` holds the names of the report's figures and tables."""
    settings = run.job.evaluation

    def if_shown(name: str, answer: _Answer, otherwise: str) -> _Answer:
        return answer if name in shown else (AUTHORS, otherwise)

    def if_external(answer: _Answer) -> _Answer:
        return answer if settings.external else (NOT_APPLICABLE, "There is no external cohort (evaluation.external).")

    authors = (AUTHORS, "")
    covariates = "List age, sex and the like in evaluation.covariates, and the report will cover it."
    sites = "Not examined. With several sites, name the site in evaluation.group_by and in evaluation.covariates."
    by_site = bool(settings.external) or (settings.group_by in settings.covariates and "subgroups" in shown)
    if not run.job.classifies:
        imbalance = NOT_APPLICABLE, "The outcome is continuous."
    else:
        imbalance = (
            (REPORT, "Methods: validation.")
            if run.job.balanced
            else (BOTH, "Methods: validation. State any class_weight.")
        )
    items: list[tuple[str, str, _Answer]] = [
        ("1", "Title", authors),
        ("2", "Abstract", (AUTHORS, "The report's first sentence gives the main result.")),
        ("3a", "Clinical context and rationale", authors),
        ("3b", "Intended population, use and users", authors),
        ("3c", "Known health inequalities", authors),
        ("4", "Objectives", authors),
        ("5a", "Data sources", authors),
        ("5b", "Dates of data collection", authors),
        ("6a", "Setting and centres", authors),
        ("6b", "Eligibility", (BOTH, "Methods: participants has the job's filters. Add the clinical criteria.")),
        ("6c", "Treatments", (AUTHORS, "Medication can change the EEG.")),
        (
            "7",
            "Preprocessing and quality checks",
            (BOTH, "Methods, and Signal quality. Say whether quality differed between demographic groups."),
        ),
        ("8a", "Outcome definition", (BOTH, "Methods: participants names it. Add how and when it was assessed.")),
        ("8b", "Who assessed the outcome", authors),
        ("8c", "Blinding of the outcome", authors),
        (
            "9a",
            "Choice of predictors",
            (BOTH, "Methods: features and models. Add why, and any other jobs that you tried."),
        ),
        (
            "9b",
            "Definition of predictors",
            (BOTH, "Methods: features and models. Add the device and the recording conditions."),
        ),
        (
            "9c",
            "Who assessed the predictors",
            (NOT_APPLICABLE, "gadray computes them without a rater. Describe any earlier cleaning by hand."),
        ),
        (
            "10",
            "Sample size",
            if_shown(
                "learning_curve",
                (BOTH, "The learning curve. Add how the size was decided."),
                "evaluation.learning_curve would support it.",
            ),
        ),
        ("11", "Missing data", (REPORT, "Flow of participants, and Quality of each recording.")),
        ("12a", "Partition of the data", (REPORT, "Methods: validation.")),
        (
            "12b",
            "Handling of predictors",
            (BOTH, "Methods: features and models. The manual gives each model's scaling."),
        ),
        ("12c", "Model, tuning and internal validation", (BOTH, "Methods. Add why these models were chosen.")),
        (
            "12d",
            "Differences between centres: method",
            (REPORT, "Methods: validation.") if by_site or settings.group_by else (AUTHORS, sites),
        ),
        ("12e", "Performance measures", (REPORT, "Methods: statistics.")),
        (
            "12f",
            "Model updating: method",
            if_external((NOT_APPLICABLE, "The models were not updated for the external cohorts.")),
        ),
        ("12g", "How external predictions were made", if_external((REPORT, "Methods: validation."))),
        ("13", "Class imbalance", imbalance),
        (
            "14",
            "Fairness",
            if_shown("subgroups", (BOTH, "Score in each subgroup. Add what you make of it."), covariates),
        ),
        ("15", "Model output and thresholds", (REPORT, "Methods: participants and validation.")),
        (
            "16",
            "Development against external data",
            if_external((BOTH, "External validation. Add differences in setting, eligibility and outcome.")),
        ),
        ("17", "Ethical approval", authors),
        ("18a", "Funding", authors),
        ("18b", "Conflicts of interest", authors),
        ("18c", "Protocol", authors),
        ("18d", "Registration", authors),
        ("18e", "Data sharing", authors),
        (
            "18f",
            "Code sharing",
            (BOTH, "Methods holds the job and the package versions. Say where they are published."),
        ),
        ("19", "Patient and public involvement", authors),
        ("20a", "Flow of participants", (BOTH, "Flow of participants. Add those who never reached the table.")),
        (
            "20b",
            "Characteristics of participants",
            if_shown(
                "participants", (BOTH, "Participants. Add dates, treatments and any missing demographics."), covariates
            ),
        ),
        (
            "20c",
            "Characteristics of the external cohort",
            if_external(if_shown("participants_1", (REPORT, "Participants."), covariates)),
        ),
        (
            "21",
            "Numbers in each analysis",
            (REPORT, "Flow of participants, and Methods: validation. store.fits() has each fold's."),
        ),
        ("22", "The final model", (AUTHORS, "gadray export writes it as a file. Say where it is available.")),
        (
            "23a",
            "Performance, with intervals",
            (REPORT, "Performance, and Score in each subgroup.")
            if "subgroups" in shown
            else (BOTH, f"Performance, but no subgroups. {covariates}"),
        ),
        (
            "23b",
            "Differences between centres: results",
            (REPORT, "External validation, or Score in each subgroup.") if by_site else (AUTHORS, sites),
        ),
        ("24", "Model updating: results", (NOT_APPLICABLE, "No model was updated.")),
        ("25", "Interpretation", authors),
        ("26", "Limitations", (AUTHORS, "Start from the warnings at the top of the report.")),
        (
            "27a",
            "Poor input in practice",
            (AUTHORS, "gadray predict flags recordings that are unlike the training data."),
        ),
        ("27b", "What users must do and know", authors),
        ("27c", "Next steps", authors),
    ]
    note = (
        "The items are those of TRIPOD+AI (Collins et al. 2024, doi:10.1136/bmj-2023-078378), which has their full "
        "wording. This list is an aid to filling in the checklist, and does not make a paper compliant."
    )
    rows = [[item, topic, *answer] for item, topic, answer in items]
    return Table(
        "tripod_ai",
        "Who answers each item",
        ["item", "topic", "answered by", "where, or what to add"],
        rows,
        note,
        (0, 1, 2, 3),
    )
