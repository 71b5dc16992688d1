# Prints the seconds that a peer takes on one workload of regression_speed.py.
arguments <- commandArgs(trailingOnly = TRUE)
name <- arguments[1]
rows <- read.csv(arguments[2])
timed <- function(work) cat("\n", system.time(work)[["elapsed"]], "\n")

if (name %in% c("copula", "score")) {
  if (!exists("ic_spTran_copula")) library(CopulaCenR)
  fit <- function(terms) {
    ic_spTran_copula(rows, terms, copula = "Copula2", l = 0, u = 15, m = 3, r = 3)
  }
  if (name == "copula") {
    timed(fit(c("SevScaleBL", "ENROLLAGE", "rs2284665")))
  } else {
    null <- fit(c("SevScaleBL", "ENROLLAGE"))
    timed(score_copula(null, "rs2284665"))
  }
} else {
  library(icenReg)
  model <- cbind(left, right) ~ x + z
  timed(switch(name,
    weibull = ic_par(model, rows, model = "ph", dist = "weibull"),
    cox = ic_sp(model, rows, model = "ph"),
    cox_bootstrap = ic_sp(model, rows, model = "ph", bs_samples = 100)
  ))
}
