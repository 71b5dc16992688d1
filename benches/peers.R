# Times one peer's fitting call, and prints its median seconds and its result.
# Usage: Rscript peers.R computeMLE|reduc|ic_np LIMITS.csv REPEATS

arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
limits <- as.matrix(read.csv(arguments[2]))

if (peer == "ic_np") {
  suppressMessages(library(icenReg))
  call <- function() ic_np(limits)$llk
} else {
  library(MLEcens)
  # It takes finite limits, and a flag for each closed end.
  limits[is.infinite(limits)] <- 1e9
  closed <- cbind(limits[, 1] == limits[, 2], 1, limits[, 3] == limits[, 4], 1)
  call <- switch(peer,
    computeMLE = function() computeMLE(limits, closed)$llh,
    reduc = function() nrow(reduc(limits, closed)$rects)
  )
}

seconds <- replicate(as.integer(arguments[3]), system.time(result <<- call())[["elapsed"]])
cat("\n", median(seconds), format(result, digits = 15), "\n")
