"""What ``python -m torchsketch`` runs."""
