
  ! Gives the probability that a run fails at x, or NaN if x is not valid.
  recursive function ${name}_prob_failure(x) result(probability)
    real(dp), intent(in) :: x(tg_d)
    integer, parameter :: tg_r = $failure_width
    real(dp) :: probability, u(tg_f), h(tg_r), z(1)
    integer :: flag

    call tg_features(x, u, flag)
    if (flag == tg_invalid) then
      probability = ieee_value(1.0_dp, ieee_quiet_nan)
      return
    end if
    u = min(max(u, -1.0_dp), 1.0_dp)
    h = tg_gate(tg_r, tg_affine(tg_f, 2 * tg_r, tg_failure_0, 1.0_dp, u))
    h = tg_gate(tg_r, tg_affine(tg_r, 2 * tg_r, tg_failure_1, 1.0_dp, h))
    h = tg_gate(tg_r, tg_affine(tg_r, 2 * tg_r, tg_failure_2, 1.0_dp, h))
    z = tg_affine(tg_r, 1, tg_failure_3, 1.0_dp, h)
    ! This form of the logistic function cannot overflow.
    probability = (1 + tanh(z(1) / 2)) / 2
  end function
