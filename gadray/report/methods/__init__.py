"""The methods section for a manuscript, written from the job and from what each model was given."""

from gadray.report.methods.cohort import participants, preprocessing
from gadray.report.methods.models import features_and_models
from gadray.report.methods.validation import software, statistics, validation
from gadray.report.run_tables import RunTables


def methods_paragraphs(run: RunTables) -> dict[str, str]:
    """Return the paragraphs by their headings."""
    writers = {
        "Participants": participants,
        "EEG preprocessing": preprocessing,
        "Features and models" if run.models else "Features": features_and_models,
        "Validation": validation,
        "Statistics": statistics,
        "Software": software,
    }
    paragraphs = {heading: " ".join(write(run)) for heading, write in writers.items()}
    return {heading: text for heading, text in paragraphs.items() if text}
