# Writes the R files beside it: Rscript write.R
library(survival)
saveRDS(data.frame(left = c(0, 2, 2, 5), right = c(2, 5, Inf, NA), arm = factor(c("b", "a", "b", "a"), c("b", "a"))), "plain.rds")

types <- data.frame(
  count = c(1L, NA, 3L), x = c(0.1, NA, NaN), flag = c(TRUE, NA, FALSE), word = c("é", NA, "NA"),
  arm = factor(c("placebo", NA, "drug"), c("placebo", "unused", "drug")),
  grade = ordered(c("low", "high", NA), c("low", "high")),
  day = as.Date(c("1950-01-02", NA, "2020-03-04")),
  moment = as.POSIXct(c("2020-07-01 12:00:00.25", NA, "1969-12-31 23:00:00"), tz = "America/New_York"),
  wait = as.difftime(c(1.5, NA, -2), units = "weeks"),
  band = cut(c(1, 3, NA), c(0, 2, Inf), include.lowest = TRUE),
  row.names = c("Ann", "Bo", "Cy")
)
types$digits <- as.character(c(100000L, NA, 7L))
types$latin <- iconv(types$word, "UTF-8", "latin1")
types$parsed <- strptime(c("2020-01-31 13:05", NA, "1999-12-31 00:00"), "%F %R", tz = "UTC")
types$month <- structure(c(2020, NA, 2020 + 11 / 12), class = "yearmon")
types$coded <- structure(c(1, 99, 2), labels = c(yes = 1, refused = 99), na_values = 99,
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"))
types$scaled <- scale(c(1, 2, 3))
types$seen <- Surv(c(1, NA, 4), c(NA, 2, 5), type = "interval2")
types$below <- Surv(1:3, c(1, 0, 1), type = "left")
types$nested <- list(1, 2:3, "a")
class(types) <- c("tbl_df", "tbl", "data.frame")
saveRDS(types, "types.rds", compress = "xz")

first <- data.frame(t = 1:3)
waves <- list(second = data.frame(t = c(7, 8)), note = "none")
model <- function(x) x
save(first, waves, model, file = "several.rda", compress = "bzip2")
save(first, model, file = "one.rda", ascii = TRUE, version = 2, compress = "gzip")
saveRDS(1:2e9, "long.rds")
saveRDS(letters, "letters.rds")

left <- c(1, 2, 3)
saveRDS(`rownames<-`(cbind(left, left + 1, left * 5), c("a", "b", "c")), "unnamed.rds")
from_1960 <- c(month = 1, day = 1, year = 1960)
numbered <- data.frame(t = 4:6, row.names = c("1001", "2040", "007"))
numbered$seen <- structure(0:2, class = c("dates", "times"), origin = from_1960)
numbered$at <- structure(c(0.5, 1, 2), class = c("chron", "dates", "times"), origin = from_1960)
identified <- data.frame(t = 4:6, row.names = c(1001L, 2040L, 7007L))
subset <- data.frame(t = 1:9)[c(2, 5, 9), , drop = FALSE]
save(numbered, identified, subset, file = "row_names.rda")
helper <- identity
save(subset, helper, file = "workspace.rda")
