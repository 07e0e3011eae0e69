"""The pruned search on the CPU, stage by stage. Its twins are the files of the same names in ../../cuda."""
