"""The `torchpd` command. Only this package knows its flags."""
