"""The prepare stage: from each recording to its clean signal, features and epochs in the store."""
