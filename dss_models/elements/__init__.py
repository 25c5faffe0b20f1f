"""The elements that act or have limits: regulators, capacitors, DER and rated branches."""
