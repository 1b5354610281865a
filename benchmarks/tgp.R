# Fits a treed GP to runs.csv, and writes its predictions at points.csv to predictions.csv.
# Usage: Rscript tgp.R SEED WITH_ALC, in a scratch folder.
arguments <- commandArgs(trailingOnly = TRUE)
set.seed(as.integer(arguments[1]))
with_alc <- as.logical(arguments[2])
runs <- read.csv("runs.csv", header = FALSE)
points <- read.csv("points.csv", header = FALSE)

# The chain has tgp's default length. Predicting from every 20th state, not every 2nd, is cheaper.
fit <- tgp::btgp(
  runs[-ncol(runs)], runs[[ncol(runs)]], points,
  BTE = c(2000, 7000, 20), Ds2x = with_alc, pred.n = FALSE, verb = 0
)
write.table(
  cbind(fit$ZZ.km, fit$ZZ.s2, if (with_alc) fit$Ds2x else fit$ZZ.q),
  "predictions.csv", sep = ",", row.names = FALSE, col.names = FALSE
)
