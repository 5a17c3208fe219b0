"""The likelihoods that methods maximise or explore."""
