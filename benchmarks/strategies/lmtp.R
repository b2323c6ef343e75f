# Writes lmtp's example tables, and its results on them, into a folder: Rscript lmtp.R FOLDER
library(lmtp)
folder <- commandArgs(TRUE)[1]
dir.create(folder, showWarnings = FALSE)

doses <- list(data = sim_t4, trt = paste0("A_", 1:4), outcome = "Y", time_vary = as.list(paste0("L_", 1:4)))
censored <- list(
  data = sim_cens, trt = c("A1", "A2"), outcome = "Y", time_vary = list("L1", "L2"), cens = c("C1", "C2")
)
point <- list(
  data = sim_point_surv, trt = "trt", outcome = paste0("Y.", 1:6), baseline = c("W1", "W2"),
  cens = paste0("C.", 0:5), outcome_type = "survival", mtp = FALSE
)
varying <- list(
  data = as.data.frame(sim_timevary_surv), trt = c("A0", "A1"), outcome = c("Y1", "Y2"),
  baseline = c("L0.a", "L0.b", "L0.c"), time_vary = list(NULL, c("L1.a", "L1.b")),
  cens = c("C0", "C1"), outcome_type = "survival", mtp = FALSE
)
competing <- list(
  data = sim_competing_risks, trt = "A", outcome = paste0("Y", 1:5), baseline = paste0("W", 1:5),
  cens = paste0("C", 1:5), compete = paste0("D", 1:5), outcome_type = "survival", mtp = FALSE
)
# A line in the dose fits sim_t4 badly, so lmtp's manual also makes the dose a factor.
factors <- doses
factors$data[doses$trt] <- lapply(sim_t4[doses$trt], factor, levels = 0:5)
# After the fourth period, some groups of W1 and W2 have nobody left.
early <- modifyList(point, list(outcome = point$outcome[1:4], cens = point$cens[1:4]))
one_less <- function(dose) dose - (dose >= 2)
cases <- list(
  "sim_t4 one_less" = c(doses, shift = function(d, a) one_less(d[[a]])),
  "sim_t4_as_factor one_less" = c(factors, shift = function(d, a) factor(one_less(as.integer(d[[a]]) - 1), 0:5)),
  "sim_cens natural" = censored,
  "sim_cens half_more" = c(censored, shift = function(d, a) d[[a]] + 0.5),
  "sim_point_surv always" = c(point, shift = static_binary_on),
  "sim_point_surv_to_4 always" = c(early, shift = static_binary_on),
  "sim_timevary_surv always" = c(varying, shift = static_binary_on),
  "sim_competing_risks never" = c(competing, shift = static_binary_off)
)
# With one learner there is nothing to choose, so the super learner gets its fewest folds.
shared <- list(folds = 5, control = lmtp_control(.learners_outcome_folds = 2, .learners_trt_folds = 2))
methods <- list(one_step = lmtp_sdr, tmle = lmtp_tmle)

rows <- list()
for (case in names(cases)) {
  label <- strsplit(case, " ")[[1]]
  write.csv(cases[[case]]$data, file.path(folder, paste0(label[1], ".csv")), row.names = FALSE)
  for (method in names(methods)) for (round in 1:3) {
    set.seed(round)
    time <- system.time(fit <- suppressWarnings(do.call(methods[[method]], c(cases[[case]], shared))))
    found <- tidy(fit)
    is_survival <- identical(cases[[case]]$outcome_type, "survival")
    rows[[length(rows) + 1]] <- data.frame(
      table = label[1], strategy = label[2], method, round,
      estimate = if (is_survival) 1 - found$estimate else found$estimate,
      stderr = found$std.error, cpu = time[["user.self"]] + time[["sys.self"]]
    )
  }
}
write.csv(do.call(rbind, rows), file.path(folder, "results.csv"), row.names = FALSE)
